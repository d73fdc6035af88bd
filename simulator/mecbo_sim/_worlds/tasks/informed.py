"""What someone who knew a cluster's state and laws, but not its noise, would decide.

Shapes: arrays are (targets, settings), or broadcast to that.
"""

from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from mecbo.typing import Floats, Json
from mecbo_sim._worlds.tasks.cluster import Cluster
from mecbo_sim._worlds.tasks.prices import BudgetPrices, expected_use
from mecbo_sim._worlds.tasks.terms import DELAY

# A task that takes the last free worker, or a shared uplink, is charged this share of its time there for those behind.
COURTESY = 0.5


class InformedCluster(Cluster):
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
            uses = (expected_use(budget, expected, self._spreads, fails) for budget in self.definition.budgets)
            cost += self._usual_cost * prices.charge(uses)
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
