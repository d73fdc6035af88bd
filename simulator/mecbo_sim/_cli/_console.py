"""What the commands show while they work, and when they are done."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from mecbo_sim._cli._stopping import stop_if_terminated
from mecbo_sim._race import Race
from mecbo_sim._report import print_table
from mecbo_sim._results import Results


def say(text: str = "") -> None:
    print(text, flush=True)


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
    table = results.table()
    say()
    print_table(table)
    say(f"\n{table.caption}")
    if verdict := results.verdict():
        say(f"\n{verdict}")
    data, page = results.write(folder)
    say(f"\nData:  {data}\nChart: {page}")


def go_on(race: Race) -> None:
    """Here an interrupt is the way to finish, not a failure."""
    with suppress(KeyboardInterrupt):
        say("\nThe devices are still playing. Press Ctrl-C to stop.")
        race.go_on(stop_if_terminated)
