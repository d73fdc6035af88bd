"""The worker processes of one trial, and what is done to them."""

import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack

from mecbo_sim._studies.testbed import worker
from mecbo_sim._studies.testbed.network import Host
from mecbo_sim._studies.testbed.plan import LINK_MBIT, NARROW_MBIT, SLOWDOWN, Fault, Plan


class Fleet:
    def __init__(self, stack: ExitStack, plan: Plan, hosts: Sequence[Host]) -> None:
        self._stack = stack
        self._plans = {each.name: each for each in plan.workers}
        self._speeds = {each.name: plan.mean_pixels / each.task_s for each in plan.workers}
        self.hosts = dict(zip(self._plans, hosts, strict=True))
        self._processes = {name: self._start(name) for name in self._plans}
        for name, process in self._processes.items():
            self.hosts[name].shape(LINK_MBIT)
            if not (process.stdout and process.stdout.readline()):
                raise RuntimeError(f"The worker {name} did not start.")

    def inflict(self, faults: Sequence[Fault], start: float) -> None:
        """Begin and end each fault on time. `start` is the run's, on the monotonic clock."""
        for fault in faults:
            for at_s, is_on in ((fault.start_s, True), (fault.end_s, False)):
                sleep_until(start + at_s)
                self._switch(fault, is_on)

    def _switch(self, fault: Fault, is_on: bool) -> None:
        name, process = fault.worker, self._processes[fault.worker]
        match fault.kind:
            case "slowed":
                print(self._speeds[name] / (SLOWDOWN if is_on else 1), file=process.stdin, flush=True)
            case "killed" if is_on:
                process.kill()
            case "killed":
                process.wait()
                self._processes[name] = self._start(name)
            case "frozen":
                process.send_signal(signal.SIGSTOP if is_on else signal.SIGCONT)
            case "narrowed":
                self.hosts[name].shape(NARROW_MBIT if is_on else LINK_MBIT)

    def _start(self, name: str) -> "subprocess.Popen[str]":
        host = self.hosts[name]
        arguments = map(str, (name, host.address, host.port, self._plans[name].slots, self._speeds[name]))
        command = [*host.enter, sys.executable, "-P", worker.__file__, *arguments]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process


def sleep_until(moment: float) -> None:
    time.sleep(max(moment - time.monotonic(), 0))
