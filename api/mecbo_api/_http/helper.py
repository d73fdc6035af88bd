"""A service in a child process, which to the store is one more replica. It ends with its parent, however that ends.

What passes between the two is pickled; nothing that is stored is.
"""

import os
import pickle
import signal
import subprocess
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import IO, Any

from mecbo import InvalidInput, MissingExtra
from mecbo.typing import Json
from mecbo_api import _logs, _metrics
from mecbo_api._deployments.service import Service
from mecbo_api._errors import Refusal, Unavailable
from mecbo_api._http.settings import Settings
from mecbo_api._process import after, input_aside
from mecbo_api._store.database import Database


class _ParentsFile:
    """Stands in a helper for a file that only its parent can reach, since it has no name."""

    def __init__(self, ask: Callable[[Json], Any]) -> None:
        self._ask = ask

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return lambda *arguments: self._ask({"method": method, "arguments": arguments})


class Helper:
    """For one call at a time."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        # It hands its counts over with each answer, so it must not also keep them where the workers do.
        variables = {name: value for name, value in os.environ.items() if name != _metrics.SHARED_FOLDER}
        command = [sys.executable, "-P", "-m", __name__]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=variables)

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def call(self, method: str, *arguments: Any, file: IO[bytes] | None = None, **named: Any) -> Any:
        """A method of `Service`, and the `file` that it takes, if any."""
        calls, answers = self._process.stdin, self._process.stdout
        assert calls and answers
        try:
            _send(calls, (self._settings, _logs.request_id.get(), method, arguments, named, file is not None))
            while isinstance(answer := pickle.load(answers), dict):  # from `_ParentsFile`
                _send(calls, getattr(file, answer["method"])(*answer["arguments"]))
            outcome, counts = answer
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            self.close()
            raise Unavailable("The process that had this call died, perhaps short of memory. Send it again.") from None
        _metrics.add(counts)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def close(self) -> None:
        self._process.kill()
        with suppress(OSError), self._process:  # closes the pipes, and waits
            pass


def _send(pipe: IO[bytes], message: object) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _answer(service: Service, method: str, arguments: tuple[Any, ...], named: dict[str, Any]) -> object:
    try:
        return getattr(service, method)(*arguments, **named)
    except (InvalidInput, MissingExtra, Refusal) as refusal:
        return refusal
    except Exception:
        return RuntimeError(traceback.format_exc())  # the exception itself may not survive pickling


def _main() -> None:
    for stop in (signal.SIGINT, signal.SIGTERM):  # the server decides how long a call gets
        signal.signal(stop, signal.SIG_IGN)
    calls, answers = os.fdopen(input_aside(), "rb"), os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # in case a controller prints
    waiting: SimpleQueue[Any] = SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                waiting.put(pickle.load(calls))

    def ask(call: Json) -> Any:
        _send(answers, call)
        return waiting.get()

    after(listen, lambda: os._exit(0))
    service = None
    while True:
        settings, request_id, method, arguments, named, has_file = waiting.get()
        if service is None:
            _logs.configure(settings.log_level)
            service = Service(Database.at(settings.db), cache_mb=settings.cache_mb, retain=settings.retain_slots)
        _logs.request_id.set(request_id)
        before = _metrics.counts()
        outcome = _answer(service, method, arguments, named | {"file": _ParentsFile(ask)} if has_file else named)
        _send(answers, (outcome, _metrics.counts() - before))


if __name__ == "__main__":
    _main()
