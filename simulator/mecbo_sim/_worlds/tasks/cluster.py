"""Devices that send tasks to their own processors and to shared servers."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from math import exp

from mecbo.typing import Json
from mecbo_sim._worlds.base import Outcome, stream
from mecbo_sim._worlds.tasks.arrivals import Task, jobs_of_others, tasks, unit_lognormal
from mecbo_sim._worlds.tasks.context import context_of
from mecbo_sim._worlds.tasks.events import Clock, Job
from mecbo_sim._worlds.tasks.knobs import Knobs
from mecbo_sim._worlds.tasks.links import Network, Paths
from mecbo_sim._worlds.tasks.servers import SERVERS, Server, TokenBucket
from mecbo_sim._worlds.tasks.settings import ClusterSettings
from mecbo_sim._worlds.tasks.terms import DELAY, TaskWorld


class Cluster(TaskWorld):
    """A task waits for its device's uplink, is uploaded, travels, waits, runs and travels back."""

    def __init__(self, scenario: ClusterSettings, seed: int, network: Network) -> None:
        super().__init__(scenario.problem())
        self.scenario, self.clock, self.space = scenario, Clock(), self.definition.space
        targets, workload = scenario.targets, scenario.workload
        self.knobs = Knobs(scenario.knobs, self.space, workload.classes)
        self._tasks, self._rng = tasks(workload, scenario.noise, seed), stream(seed, "context")
        self._network = network
        self._boundless = [n for n, each in enumerate(targets) if self.space.usable[n] and not each.capacity]
        self._slowness = unit_lognormal(workload.device_spread, stream(seed, "devices"), workload.devices).tolist()
        self._servers: dict[tuple[int, int], Server] = {}
        self._in_flight: Counter[tuple[int, int]] = Counter()
        self._open: dict[int, tuple[int, int]] = {}
        self._uplink_free_at = [0.0] * workload.devices
        self._buckets = [
            each.rate_limit_per_s and TokenBucket(each.rate_limit_per_s, each.rate_limit_burst) for each in targets
        ]
        for n, target in enumerate(targets):
            if target.others:
                self._await_other(n, jobs_of_others(target, scenario.noise, scenario.timeout_s, seed))
        self.task: Task
        self.paths: Paths

    def advance(self) -> Json:
        self.task = task = next(self._tasks)
        self.clock.run_until(task.time_s)
        self.paths = self._network.paths(task.device, task.time_s)
        loads = [self._server(n).load() for n in range(len(self.space.targets))] if self.scenario.told.load else None
        context = context_of(task, self.scenario, self.paths.reading_dbm, loads, self._rng)
        # Where no target would be sure to have room, the task must still go somewhere, and may time out there.
        if (uncovered := self.paths.uncovered) and any(n not in uncovered for n in self._boundless):
            context["unavailable"] = [self.space.targets[n] for n in uncovered]
        return context

    def play(self, decision: Json) -> Outcome:
        task, scenario, n = self.task, self.scenario, self.space.target_index[decision["target"]]
        target, now, deadline_s = scenario.targets[n], task.time_s, task.time_s + scenario.timeout_s
        size, work, power, accuracy = self.knobs.factors_of(decision.get("knobs", {}), task.task_class)
        work_s = self.work_s(n) * work * task.work_noise
        upload_s = self.paths.upload_s.item(n) * task.size * size * task.network_noise
        one_way_s = self.paths.round_trip_s.item(n) * task.network_noise / 2
        self._open[self.slot] = place = self._place(n)
        self._in_flight[place] += 1
        self.clock.at(deadline_s, self._close, (self.slot, "timeout", {DELAY: scenario.timeout_s}))

        struck = [fault for fault in target.faults if task.luck < fault.share and fault.is_on(now)]
        bucket = self._buckets[n]
        if any(fault.kind == "refuse" for fault in struck) or (bucket and not bucket.take(now)):
            self.clock.at(min(now + 2 * one_way_s, deadline_s), self._close, (self.slot, "error", {}))
            return Outcome({}, {})
        sent_s = now + upload_s
        if upload_s and scenario.links.shared_uplink:
            sent_s = max(now, self._uplink_free_at[task.device]) + upload_s
            self._uplink_free_at[task.device] = min(sent_s, deadline_s)
        if sent_s + one_way_s < deadline_s and not any(fault.kind == "hang" for fault in struck):
            for fault in struck:
                work_s *= fault.factor
            metrics = {
                "energy_j": scenario.links.radio_w * upload_s + target.power_w * power * work_s,
                "price": target.fee + target.price_per_s * work_s,
                "accuracy": min(max(target.accuracy * accuracy + task.accuracy_noise, 0.0), 1.0),
            }
            reply = partial(self._reply, self.slot, now, one_way_s, metrics)
            self._server(n).send(Job(work_s, deadline_s, reply), sent_s + one_way_s)
        return Outcome({}, {})

    def work_s(self, n: int) -> float:
        """What this task's work takes on a target, before knobs, faults and noise."""
        task, target = self.task, self.scenario.targets[n]
        slowness = self._slowness[task.device] if n == self.space.local else 1.0
        return target.work_s * task.work * slowness * exp(target.affinity * self.knobs.hardness[task.task_class])

    def _place(self, n: int) -> tuple[int, int]:
        return n, self.task.device if n == self.space.local else -1

    def _server(self, n: int, place: tuple[int, int] | None = None) -> Server:
        if (place := place or self._place(n)) not in self._servers:
            self._servers[place] = SERVERS[self.scenario.targets[n].server](self.clock, self.scenario.targets[n])
        return self._servers[place]

    def _await_other(self, n: int, jobs: Iterator[tuple[float, Job]], arrived: Job | None = None) -> None:
        if arrived:
            self._server(n, (n, -1)).take(arrived)
        time_s, job = next(jobs)
        self.clock.at(time_s, partial(self._await_other, n, jobs), job)

    def _reply(self, slot: int, sent_s: float, one_way_s: float, metrics: dict[str, float], done_s: float) -> None:
        metrics[DELAY] = done_s + one_way_s - sent_s
        self.clock.at(
            done_s + one_way_s, self._close, (slot, "ok", {name: metrics[name] for name in self.metric_names})
        )

    def _close(self, ending: tuple[int, str, dict[str, float]]) -> None:
        if place := self._open.pop(ending[0], None):
            self._in_flight[place] -= 1
            self.end(*ending)
