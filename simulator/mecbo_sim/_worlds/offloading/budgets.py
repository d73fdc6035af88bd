"""Budgets in a world: their limits, and the informed policy that keeps them at least cost."""

from functools import cached_property
from itertools import islice

import numpy as np

from mecbo.typing import Floats, Json
from mecbo_sim._worlds.offloading.laws import Tasks
from mecbo_sim._worlds.offloading.physics import Physics, Plan
from mecbo_sim._worlds.offloading.planner import Planner
from mecbo_sim._worlds.offloading.radio import fading_levels
from mecbo_sim._worlds.offloading.settings import OffloadingSettings
from mecbo_sim._worlds.offloading.states import State, states

SAMPLED_SLOTS = 200
# A budget counts the deep fades that the score's coarser levels leave out: some 2 % of the mean delay.
FINE_LEVELS = 512
MAX_ROUNDS = 30
# Passing a budget by 1 % counts as this many percent of cost, which bounds the multipliers if it cannot be kept.
OVERRUN_PRICE = 1e3


class Budgets:
    def __init__(self, scenario: OffloadingSettings, seed: int, physics: Physics) -> None:
        self.scenario, self.seed, self.physics = scenario, seed, physics
        names = scenario.device_names
        self.covers = np.array([np.isin(names, budget.devices or names) for budget in scenario.budgets])
        self.limits = np.array(
            [
                budget.average or (1 - (budget.below_optimum or 0)) * self._unconstrained[1 + k] or 1.0
                for k, budget in enumerate(scenario.budgets)
            ]
        )

    def definitions(self, absent: set[str]) -> list[Json]:
        """The budgets as the problem states them. One whose devices have all left is dropped."""
        found = []
        for k, budget in enumerate(self.scenario.budgets):
            definition: Json = {"id": f"budget-{k + 1}", "metric": budget.metric, "average": float(self.limits[k])}
            if budget.devices:
                definition["devices"] = [name for name in dict.fromkeys(budget.devices) if name not in absent]
            if definition.get("devices") != []:
                found.append(definition)
        return found

    def means(self, tasks: Tasks) -> Floats:
        """Each budget's metric, as a mean over its tasks and on a last axis. NaN where it has no task."""
        covered = self.covers[:, tasks.device]
        sums = [self.physics.metered(tasks, b.metric) @ covered[k] for k, b in enumerate(self.scenario.budgets)]
        with np.errstate(invalid="ignore"):
            return np.stack(sums, axis=-1) / covered.sum(axis=1)

    def plan(self, state: State) -> Plan:
        """The constrained optimum, which shares time among a few priced policies."""
        planners, shares, played = self._mixture
        turn = (shares * (played.sum() + 1) - played).argmax()
        played[turn] += 1
        return planners[turn].plan(state)

    @cached_property
    def _sample(self) -> list[State]:
        slots = self.scenario.slots
        return list(islice(states(self.scenario, self.seed), 0, slots, max(1, slots // SAMPLED_SLOTS)))

    @cached_property
    def _unconstrained(self) -> Floats:
        return self._measure(Planner(self.physics))

    def _measure(self, planner: Planner) -> Floats:
        """A policy's expected cost per slot, then each budget's mean per task."""
        cost, sums = 0.0, np.zeros(len(self.covers))
        fading = fading_levels(self.scenario.radio.rician_factor, FINE_LEVELS)[:, None]
        for state in self._sample:
            tasks = self.physics.run(state, planner.plan(state), fading)
            cost += tasks.cost.mean(axis=0).sum()
            sums += np.nan_to_num(self.means(tasks).mean(axis=0)) * self.covers[:, state.devices].sum(axis=1)
        return np.concatenate([[cost / len(self._sample)], sums / len(self._sample) / self._tasks_per_slot])

    @cached_property
    def _tasks_per_slot(self) -> Floats:
        counts = [self.covers[:, state.devices].sum(axis=1) for state in self._sample]
        return np.maximum(np.mean(counts, axis=0), 1e-9)

    @cached_property
    def _mixture(self) -> tuple[list[Planner], Floats, Floats]:
        """Column generation: a linear programme mixes the policies so far, and its multipliers price the next."""
        from scipy.optimize import linprog

        budgets = len(self.limits)
        scale = np.concatenate([[self._unconstrained[0] or 1.0], self.limits])
        on_metric = np.array(
            [[b.metric == metric for b in self.scenario.budgets] for metric in ("delay_s", "energy_j")]
        )
        planners, columns = [Planner(self.physics)], [self._unconstrained / scale]
        while True:
            table = np.array(columns).T
            mix = linprog(
                np.concatenate([table[0], np.full(budgets, OVERRUN_PRICE)]),
                A_ub=np.hstack([table[1:], -np.eye(budgets)]),
                b_ub=np.ones(budgets),
                A_eq=[[1] * len(columns) + [0] * budgets],
                b_eq=[1],
            )
            multipliers = -mix.ineqlin.marginals
            per_unit = multipliers * scale[0] / (self.limits * self._tasks_per_slot)
            planner = Planner(self.physics, prices=(on_metric * per_unit) @ self.covers)
            column = self._measure(planner) / scale
            gain = mix.eqlin.marginals[0] - column[0] - multipliers @ column[1:]
            if gain < 1e-4 or len(columns) == MAX_ROUNDS:
                return planners, mix.x[: len(columns)], np.zeros(len(columns))
            planners.append(planner)
            columns.append(column)
