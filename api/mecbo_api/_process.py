"""A private server in a child process, for demos, benchmarks and tests."""

import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from mecbo_api._errors import CannotStart

ANNOUNCEMENT = "mecbo is listening on "
# Makes a server stop when its standard input closes, as it does however the parent ends.
TIED_TO_PARENT = "_MECBO_TIED_TO_PARENT"


def input_aside() -> int:
    """A new descriptor for standard input. On Windows, no library can be loaded while a thread waits on the usual."""
    pipe = os.dup(sys.stdin.fileno())
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    return pipe


def after(wait: Callable[[], object], then: Callable[[], object]) -> None:
    """Runs both in a thread that does not keep the process alive."""
    threading.Thread(target=lambda: (wait(), then()), daemon=True).start()


class LocalServer(NamedTuple):
    url: str
    db: str
    process: "subprocess.Popen[str]"
    log: Path


@contextmanager
def local_server(
    *arguments: str, db: str | None = None, port: int = 0, env: Mapping[str, str] | None = None
) -> Iterator[LocalServer]:
    """Runs `mecbo serve` on loopback, by default on a free port and a temporary SQLite file.

    The caller's own `MECBO_*` variables do not reach it, so it needs no key unless `env` sets one.
    """
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("MECBO_")}
    with tempfile.TemporaryDirectory(prefix="mecbo-") as folder:
        log, db = Path(folder, "server.log"), db or f"sqlite:///{folder}/mecbo.db"
        with log.open("wb") as errors:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "mecbo_api", "serve", "--port", str(port), *arguments],
                env={**inherited, "MECBO_DB": db, TIED_TO_PARENT: "1", **(env or {})},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                text=True,
                start_new_session=True,  # Ctrl-C reaches the parent alone, which then stops the server in good order
            )
        with process:
            try:
                assert process.stdout
                line = process.stdout.readline()
                if not line.startswith(ANNOUNCEMENT):
                    raise CannotStart(f"The server did not start. {log.read_text(errors='replace')[-2000:]}")
                yield LocalServer(line.removeprefix(ANNOUNCEMENT).strip(), db, process, log)
            finally:
                _stop(process)


def _stop(process: "subprocess.Popen[str]") -> None:
    process.terminate()
    try:
        process.wait(40)
    except (subprocess.TimeoutExpired, KeyboardInterrupt):
        process.kill()
        process.wait()
