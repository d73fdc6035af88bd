"""What the commands share: the results' folder, progress bars, and stopping on SIGTERM as on Ctrl-C."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from mecbo import InvalidInput
from mecbo.validation import quote
from mecbo_sim._report.files import write_results
from mecbo_sim._report.terminal import say, show
from mecbo_sim._runs.loop import Race
from mecbo_sim._runs.results import Results


def check_writable(folder: Path) -> None:
    """Find out before a long run, not after it."""
    try:
        TemporaryFile(dir=next(each for each in (folder, *folder.parents) if each.exists())).close()
    except OSError as error:
        raise InvalidInput("--out", f"cannot write in {quote(str(folder))}: {error.strerror}") from None


_terminated = False


@contextmanager
def interrupt_on_sigterm() -> Iterator[None]:
    global _terminated
    before = signal.signal(signal.SIGTERM, _interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
        _terminated = False


def stop_if_terminated() -> None:
    """Python drops an interrupt that lands in a finaliser. A person would press Ctrl-C again; a supervisor does not."""
    if _terminated:
        raise KeyboardInterrupt


def _interrupt(*_: object) -> None:
    global _terminated
    _terminated = True
    raise KeyboardInterrupt


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[], None]]:
    """A bar on standard error, if that is a terminal. Yields the call that advances it."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=total)

        def advance() -> None:
            stop_if_terminated()
            bar.advance(task)

        yield advance


def present(results: Results, folder: Path) -> None:
    show(results.table())
    if verdict := results.verdict():
        show(verdict)
    data, page = write_results(results, folder)
    say(f"\nData:  {data}\nChart: {page}")


def go_on(race: Race) -> None:
    """Here an interrupt is the way to finish, not a failure."""
    with suppress(KeyboardInterrupt):
        say("\nThe devices are still playing. Press Ctrl-C to stop.")
        race.go_on(stop_if_terminated)
