"""Devices that send tasks to their own processors and to shared servers."""

from collections import Counter
from functools import cached_property, partial
from math import exp, inf
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from mecbo import InvalidInput
from mecbo.typing import Floats, Json
from mecbo.validation import Name, Number
from mecbo_sim._worlds.base import Metric, Outcome, stream
from mecbo_sim._worlds.tasks.arrivals import Task, jobs_of_others, tasks, unit_lognormal
from mecbo_sim._worlds.tasks.events import Clock, Job
from mecbo_sim._worlds.tasks.knobs import Knobs
from mecbo_sim._worlds.tasks.links import Network, Paths
from mecbo_sim._worlds.tasks.servers import SERVERS, Server, TokenBucket
from mecbo_sim._worlds.tasks.settings import LOCAL, Knob, Links, Noise, Positive, Target, Told, Workload
from mecbo_sim._worlds.tasks.terms import DELAY, BudgetPrices, TaskScenario, TaskWorld

_SCENES = ("street", "yard", "hall", "gate", "dock", "roof", "lane", "shop")
# The informed policy charges a task this share of its work, where it takes the last free worker, for those who follow.
COURTESY = 0.5


class ClusterScenario(TaskScenario):
    targets: Annotated[list[Target], Field(min_length=1)]
    knobs: dict[Name, Knob] = {}
    workload: Workload
    noise: Noise = Noise()
    links: Links = Links()
    told: Told = Told()
    timeout_s: Positive
    """When a device gives a task up."""
    failure_cost: Number

    reported: ClassVar = (
        Metric(DELAY, "Delay", "s"),
        Metric("energy_j", "Energy", "J"),
        Metric("price", "Price"),
        Metric("accuracy", "Accuracy"),
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.check_terms(self.problem())
        if all(target.capacity for target in self.targets):
            raise InvalidInput("targets", "need one without a capacity, so that every task has somewhere to go")
        return self

    def problem(self) -> Json:
        defining = {"levels", "choices", "min", "max", "targets"}
        return self.terms() | {
            "targets": [
                {"id": each.id, "capacity": each.capacity} if each.capacity else each.id for each in self.targets
            ],
            "knobs": {name: knob.model_dump(include=defining, exclude_none=True) for name, knob in self.knobs.items()},
            "failure_cost": self.failure_cost,
            **({"timeout_s": self.timeout_s} if self.told.timeout else {}),
        }

    def world(self, seed: int) -> "Cluster":
        return Cluster(self, seed)


class Cluster(TaskWorld):
    """A task waits for its device's uplink, is uploaded, travels, waits, runs and travels back."""

    def __init__(self, scenario: ClusterScenario, seed: int) -> None:
        super().__init__(scenario.problem())
        self.scenario, self.clock, self.space = scenario, Clock(), self.definition.space
        targets, workload = scenario.targets, scenario.workload
        self.knobs = Knobs(scenario.knobs, self.space, workload.classes)
        self._tasks, self._rng = tasks(workload, scenario.noise, seed), stream(seed, "context")
        self._network = Network(scenario.links, targets, workload.devices, seed)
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
        return self._context()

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

    def informed(self, prices: BudgetPrices) -> Json:
        scenario, task, paths = self.scenario, self.task, self.paths
        size, work, power, accuracy = self.knobs.factors[task.task_class]
        wait_s, stretch, work_s, fails, shut, crowd = np.array([self._outlook(n) for n in range(len(size))]).T[
            ..., None
        ]
        work_s, upload_s = work_s * work, paths.upload_s[:, None] * task.size * size
        one_way_s = np.minimum(paths.round_trip_s[:, None], 2 * scenario.timeout_s) / 2
        uplink_s = max(self._uplink_free_at[task.device] - task.time_s, 0.0) * (upload_s > 0)
        expected = self._expected(work_s, upload_s, power, accuracy)
        expected[DELAY] = delay_s = np.maximum(uplink_s + upload_s + one_way_s, wait_s) + stretch * work_s + one_way_s
        fails = np.where(delay_s < scenario.timeout_s, fails, 1.0)
        cost = (1 - fails) * self._cost(expected) + fails * scenario.failure_cost
        cost += COURTESY * scenario.cost.get(DELAY, 0) * (crowd * work_s + scenario.links.shared_uplink * upload_s)
        if scenario.budgets:
            cost += self._usual_cost * prices.charge(expected, self._spreads, fails)
        n, m = divmod(int((cost + shut + self._forbidden).argmin()), cost.shape[1])
        return self.space.decision(n, self.knobs.settings[m])

    def best_fixed_knobs(self) -> Json:
        """The cheapest on idle servers among those that keep the budgets on means there, or else come closest."""
        expected, overuse = self._at_rest, np.zeros(len(self.knobs.settings))
        for budget in self.definition.budgets:
            if not budget.share:
                overuse += np.maximum(budget.sign * (expected[budget.metric].mean(axis=0) / budget.limit - 1), 0)
        best = np.lexsort((self._cost(expected).mean(axis=0), overuse, self._forbidden.max(axis=0)))[0]
        chosen = zip(self.space.knobs, self.space.values, self.knobs.settings[best], strict=True)
        return {name: values[index] for name, values, index in chosen}

    def attainable_accuracy(self) -> tuple[float, float]:
        """The mean over classes and targets: at the cheapest setting, and at the most accurate."""
        accuracy = self._at_rest["accuracy"].mean(axis=0)
        return float(accuracy[self._cost(self._at_rest).mean(axis=0).argmin()]), float(accuracy.max())

    def _outlook(self, n: int) -> tuple[float, ...]:
        target, now, server = self.scenario.targets[n], self.task.time_s, self._server(n)
        work_s, fails, bucket = self.work_s(n), 0.0, self._buckets[n]
        for fault in target.faults:
            if fault.is_on(now):
                work_s *= 1 + fault.share * (fault.factor - 1) * (fault.kind == "slow")
                fails = max(fails, fault.share * (fault.kind != "slow"))
        if bucket and bucket.tokens(now) < 1:
            fails = 1.0
        is_full = target.capacity and self._in_flight[self._place(n)] >= target.capacity
        wait_s, stretch = server.forecast()
        crowd = 0.0 if target.server == "batch" else min(server.load() + 1 / target.workers, 1.0) ** 2
        return wait_s, stretch, work_s, fails, inf if is_full else 0.0, crowd

    def _expected(self, work_s: Floats, upload_s: Floats, power: Floats, accuracy: Floats) -> dict[str, Floats]:
        power_w, fee, price_per_s, best_accuracy = self._tariffs
        return {
            "energy_j": self.scenario.links.radio_w * upload_s + power_w * power * work_s,
            "price": fee + price_per_s * work_s,
            "accuracy": best_accuracy * accuracy,
        }

    def _cost(self, expected: dict[str, Floats]) -> Any:
        return sum(weight * expected[name] for name, weight in self.scenario.cost.items())

    @cached_property
    def _tariffs(self) -> Floats:
        return np.array([[t.power_w, t.fee, t.price_per_s, t.accuracy] for t in self.scenario.targets]).T[..., None]

    @cached_property
    def _at_rest(self) -> dict[str, Floats]:
        """A usual task's metrics on idle servers, as (targets, settings)."""
        size, work, power, accuracy = self.knobs.factors.mean(axis=0)
        times = np.array([[each.work_s, each.upload_s, each.round_trip_s] for each in self.scenario.targets])
        work_s, upload_s = times[:, :1] * work, times[:, 1:2] * size
        return self._expected(work_s, upload_s, power, accuracy) | {DELAY: work_s + upload_s + times[:, 2:]}

    @cached_property
    def _usual_cost(self) -> float:
        return float(np.median(np.abs(self._cost(self._at_rest))))

    @cached_property
    def _spreads(self) -> dict[str, float]:
        noise = self.scenario.noise
        return dict.fromkeys(self._at_rest, noise.spread) | {"accuracy": 1.5 * noise.accuracy_spread + 1e-3}

    @cached_property
    def _forbidden(self) -> Floats:
        return np.where(self.space.permitted(self.knobs.settings), 0.0, inf)

    def _place(self, n: int) -> tuple[int, int]:
        return n, self.task.device if n == self.space.local else -1

    def _server(self, n: int, place: tuple[int, int] | None = None) -> Server:
        if (place := place or self._place(n)) not in self._servers:
            self._servers[place] = SERVERS[self.scenario.targets[n].server](self.clock, self.scenario.targets[n])
        return self._servers[place]

    def _await_other(self, n: int, jobs: Any, arrived: Job | None = None) -> None:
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

    def _context(self) -> Json:
        task, told, workload = self.task, self.scenario.told, self.scenario.workload
        device = f"device-{task.device + 1}"
        if workload.device_life_s:
            device += f".{int(task.time_s / workload.device_life_s + task.device / workload.devices)}"
        context: Json = {"device": device, "time_s": told.clock_s + task.time_s}
        if told.size:
            context["size"] = told.size * task.size
        if told.work:
            context["work"] = told.work * task.work
        features: Json = {}
        if told.task_class == "word":
            features["scene"] = _SCENES[task.task_class % 8] + "+" * (task.task_class // 8)
        elif told.task_class == "number":
            features["objects"] = task.task_class
        for k, draw in enumerate(self._rng.random(told.idle_features).tolist() if told.idle_features else ()):
            # By turns: a number in a unit of its own, one of a few words, and a word that hardly comes again.
            features[f"tag-{k + 1}"] = (draw * 10.0**k, "abcde"[int(5 * draw)], f"{int(draw * 1e6):x}")[k % 3]
        if features:
            context["features"] = features
        readings: Json = {}
        for n, target in enumerate(self.scenario.targets if told.signal or told.load else ()):
            if target.id != LOCAL:
                reading = readings[target.id] = {"load": self._server(n).load()} if told.load else {}
                if told.signal and self.paths.reading_dbm is not None:
                    reading["signal_dbm"] = round(self.paths.reading_dbm.item(n), 1)
        return context | {"targets": readings} if readings else context
