"""Runs trials side by side, and leaves nothing behind."""

import os
import pickle
import select
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from mecbo_sim._studies.testbed.network import search_path
from mecbo_sim._studies.testbed.plan import Plan
from mecbo_sim._studies.testbed.trial import Contender, Result, Trial

_ENTRY = "import pathlib, sys; from mecbo_sim._studies.testbed.trial import main; main(pathlib.Path(sys.argv[1]))"
# Every trial has the same arrivals, and their generators should not all want the CPU at the same instants.
_STAGGER_S = 0.137
TICK_S = 0.2


def race(
    plan: Plan, contenders: Sequence[Contender], isolate: Sequence[str], on_tick: Callable[[], None]
) -> dict[str, Result]:
    """Each contender has its own workers and links. `isolate` starts a program in a new network namespace."""
    with ExitStack() as stack:
        trials = {each.name: _Running(stack, Trial(plan, each, bool(isolate)), isolate) for each in contenders}
        for trial in trials.values():
            trial.await_setup()
        for place, trial in enumerate(trials.values(), 1):
            trial.start_at(time.monotonic() + place * _STAGGER_S)
        while not all(trial.has_ended() for trial in trials.values()):
            time.sleep(TICK_S)
            on_tick()
        return {name: trial.result() for name, trial in trials.items()}


class _Running:
    def __init__(self, stack: ExitStack, trial: Trial, isolate: Sequence[str]) -> None:
        self._name = trial.contender.name
        self._folder = Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix="mecbo-testbed-", ignore_cleanup_errors=True))
        )
        (self._folder / "trial").write_bytes(pickle.dumps(trial))
        with (self._folder / "log").open("w") as log:
            self._process = subprocess.Popen(
                [*isolate, sys.executable, "-P", "-c", _ENTRY, self._folder],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env=os.environ | {"PATH": search_path(), "TMPDIR": str(self._folder)},
                process_group=0,
            )
        stack.enter_context(self._process)
        stack.callback(self._kill_group)

    def await_setup(self) -> None:
        if not (self._process.stdout and self._process.stdout.readline()):
            raise self._failure()

    def start_at(self, moment: float) -> None:
        print(moment, file=self._process.stdin, flush=True)

    def has_ended(self) -> bool:
        """A failed one is not reaped, so that its group's id cannot pass to another program before `_kill_group`."""
        assert self._process.stdout
        if select.select([self._process.stdout], [], [], 0)[0]:
            raise self._failure()
        return (self._folder / "result").exists()

    def result(self) -> Result:
        return pickle.loads((self._folder / "result").read_bytes())

    def _failure(self) -> OSError:
        log = (self._folder / "log").read_text(errors="replace")
        return ChildProcessError(f"The trial of {self._name} failed.\n{log[-2000:]}")

    def _kill_group(self) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
