"""Learns a long log in a process of its own, which to the store is one more replica.

In a thread, reading it would hold the interpreter, and so every other deployment, for up to seconds at a time,
and the server would keep the memory. What passes between the two processes is pickled; nothing stored is.
"""

import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress
from functools import partial
from typing import Any

from mecbo import InvalidInput, MissingExtra
from mecbo.tables import is_packed
from mecbo.typing import Json
from mecbo_api import _logs, _metrics
from mecbo_api._deployments.service import Service
from mecbo_api._errors import CannotStart, Refusal, StoreAway, Unavailable
from mecbo_api._http.settings import Settings
from mecbo_api._process import once_input_ends
from mecbo_api._store.opening import open_database

LONG_BYTES = 2**16
_PACKING = 16  # about how much gzip or a workbook can hide


def is_long(data: bytes) -> bool:
    """A shorter one is learned in less time than a process takes to start."""
    return len(data) * (_PACKING if is_packed(data) else 1) > LONG_BYTES


def learn_apart(settings: Settings, id: str, *log: Any) -> Json:
    """As `Service.learn_log`."""
    # The process would otherwise count the slots too, in a file of its own that is never cleared away.
    variables = {name: value for name, value in os.environ.items() if name != _metrics.SHARED_FOLDER}
    command = [sys.executable, "-P", "-m", __name__]
    with suppress(BrokenPipeError, EOFError, pickle.UnpicklingError):
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=variables) as process:
            assert process.stdin and process.stdout
            pickle.dump((settings, _logs.request_id.get(), id, log), process.stdin)
            process.stdin.flush()
            outcome = pickle.load(process.stdout)
        if isinstance(outcome, Exception):
            raise outcome
        kind, receipt = outcome
        _metrics.series(_metrics.OBSERVATIONS, kind).inc(receipt["learned"])
        return receipt
    raise Unavailable("The process that was learning the log has died, perhaps short of memory. Send the log again.")


def _learn(settings: Settings, id: str, log: tuple[Any, ...]) -> tuple[str, Json] | Exception:
    try:
        with Service(open_database(settings.db), retain=settings.retain_slots) as service:
            receipt = service.learn_log(id, *log)
            return service.list(only=frozenset({id}))["items"][0]["kind"], receipt
    except CannotStart:
        return StoreAway()
    except (InvalidInput, MissingExtra, Refusal) as error:
        return error


def _main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the server decides how long it gets
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # in case a controller prints
    settings, request_id, id, log = pickle.load(sys.stdin.buffer)
    once_input_ends(partial(os._exit, 0))
    _logs.configure(settings.log_level)
    _logs.request_id.set(request_id)
    with answers:
        pickle.dump(_learn(settings, id, log), answers)


if __name__ == "__main__":
    _main()
