"""The informed and the clairvoyant policy: the least cost of a slot, given its state.

Where every assignment can be tried and no law couples powers, the result is the optimum up to the grid on the knobs.
Under interference, the best few assignments have their powers tuned in turn. On larger networks it is a local optimum,
under moves of one device and swaps of two, so a controller could in principle beat it.
"""

import numpy as np

from mecbo.typing import Floats, Ints
from mecbo_sim._worlds.offloading.laws import Tasks
from mecbo_sim._worlds.offloading.physics import Physics, Plan
from mecbo_sim._worlds.offloading.search import (
    KnobSearch,
    best_assignment,
    can_enumerate,
    descend,
    every_assignment,
    groups,
    improve_assignment,
)
from mecbo_sim._worlds.offloading.states import State

FINALISTS = 8
SWEEPS = 3


class Planner:
    """`prices`, (2, devices), are charged for each second and each joule on top of the cost: budgets' multipliers."""

    def __init__(self, physics: Physics, sees_fading: bool = False, prices: Floats | None = None) -> None:
        self.physics = physics
        self.sees_fading = sees_fading
        self.prices = prices
        self.power, self.cpu = KnobSearch(physics.space.power), KnobSearch(physics.space.cpu)
        self.zooms = 4 if sees_fading else 1
        self._unit_costs: tuple[bytes, Floats, Floats, Floats, Floats] | None = None
        self._last: tuple[State, Plan] | None = None

    def plan(self, state: State) -> Plan:
        if not len(state.devices):
            return Plan(np.zeros(0, int), np.zeros(0), np.zeros(0))
        exact = can_enumerate(len(state.devices), int(state.open.sum()))
        if not self.physics.laws:
            plan = self._textbook(state, exact)
        elif exact:
            plans, costs = self._by_groups(state)
            plan = self._share_the_air(state, plans) if self.physics.couples_powers else plans.pick(costs.argmin())
        else:
            starts = [self._textbook(state, exact), self._carried_over(state)]
            found = (self._descend(state, start) for start in starts if start)
            plan = min(found, key=lambda each: self._totals(state, each.copies(1))[0])
        self._last = state, plan
        return plan

    def _carried_over(self, state: State) -> Plan | None:
        """The last slot's plan, if it is still possible."""
        if self._last is None:
            return None
        before, plan = self._last
        return plan if np.array_equal(before.devices, state.devices) and state.open[plan.target].all() else None

    def _fading(self, state: State, rows: Ints, target: Ints) -> Floats:
        """The fading to average over, on a first axis before two others."""
        if self.sees_fading:
            return np.atleast_2d(state.fading[rows, target])[None]
        return self.physics.fading_levels[:, None, None]

    def _objective(self, tasks: Tasks) -> Floats:
        if self.prices is None:
            return tasks.cost.mean(axis=0)
        per_second, per_joule = self.prices[:, tasks.device]
        delay = self.physics.metered(tasks, "delay_s")
        return (tasks.cost + per_second * delay + per_joule * tasks.energy_j).mean(axis=0)

    def _textbook(self, state: State, exact: bool) -> Plan:
        """Under the paper's model the best knobs do not depend on the assignment, which leaves only crowding."""
        weights = np.array([self.physics.delay_weight, self.physics.energy_weight])
        weights = (weights if self.prices is None else weights + self.prices)[:, state.devices]
        cpu, per_cycle, power, per_bit = self._best_knobs(state, *weights)
        alone = state.bits[:, None] * per_bit
        alone[:, 0] = state.cycles * per_cycle
        load, slowness = weights[0] * state.cycles, 1 / state.server_hz
        slowness[0] = 0
        if exact:
            member = groups(len(load))
            crowding = (member.sum(axis=1) * (member @ load))[:, None] * slowness
            target = best_assignment(member @ alone + crowding, state.open)
        else:
            last = None if self.sees_fading else self._carried_over(state)
            start = last.target if last else np.zeros(len(load), int)
            target = improve_assignment(np.where(state.open, alone, np.inf), load, slowness, start)
        return Plan(target, power[np.arange(len(target)), target], cpu)

    def _best_knobs(self, state: State, per_second: Floats, per_joule: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Each device's best frequency and its cost per cycle, and each link's best power and its cost per bit."""
        physics, shape = self.physics, state.gain.shape
        gain = state.gain * state.fading if self.sees_fading else state.gain
        key = state.devices.tobytes() + gain.tobytes()
        if self._unit_costs is None or self._unit_costs[0] != key:
            rows, target = np.indices(shape).reshape(2, -1)
            snr_per_watt = state.gain.ravel() * self._fading(state, rows, target) / physics.noise_w

            def per_cycle(cpu: Floats) -> Floats:
                return per_second / cpu + per_joule * physics.capacitance[state.devices] * cpu**2

            def per_bit(power: Floats) -> Floats:
                seconds = (1 / np.log1p(power * snr_per_watt)).mean(axis=0) * np.log(2) / physics.bandwidth_hz
                return (per_second[rows] + per_joule[rows] * power) * seconds

            power, cost = self.power.minimise(per_bit, state.devices[rows], self.zooms)
            cpu = self.cpu.minimise(per_cycle, state.devices, 4)
            self._unit_costs = key, *cpu, power.reshape(shape), cost.reshape(shape)
        return self._unit_costs[1:]

    def _by_groups(self, state: State) -> tuple[Plan, Floats]:
        """Every assignment and its cost, from each task's best power in every company on every station."""
        member, everyone = groups(len(state.devices)), np.arange(len(state.devices))
        group, rows, target = (member[..., None] & state.open & (np.arange(len(state.open)) > 0)).nonzero()
        sharing, work = member.sum(axis=1, dtype=float)[group], (member @ state.cycles)[group]
        peak_power, peak_cpu = self.physics.space.power.high[state.devices], self.physics.space.cpu.high[state.devices]

        def local(cpu: Floats) -> Floats:
            plan, one = Plan(np.zeros_like(everyone), peak_power, cpu), np.ones((1, 1, 1))
            return self._objective(self.physics.run_rows(state, everyone, plan, one, one, state.cycles))

        def remote(power: Floats) -> Floats:
            plan, fading = Plan(target, power, peak_cpu[rows]), self._fading(state, rows, target)
            return self._objective(self.physics.run_rows(state, rows, plan, fading, sharing, work))

        cpu, local_cost = self.cpu.minimise(local, state.devices, 3)
        powers = np.tile(peak_power[:, None], (len(member), 1, len(state.open)))
        costs = np.zeros_like(powers)
        costs[..., 0] = member * local_cost
        found = self.power.minimise(remote, state.devices[rows], self.zooms)
        powers[group, rows, target], costs[group, rows, target] = found
        chosen, company = every_assignment(len(everyone), state.open)
        plans = Plan(chosen, powers[company, everyone, chosen], np.broadcast_to(cpu, chosen.shape))
        return plans, costs[company, everyone, chosen].sum(axis=1)

    def _totals(self, state: State, plans: Plan) -> Floats:
        fading = self._fading(state, np.arange(len(state.devices)), plans.target)
        return self._objective(self.physics.run(state, plans, fading)).sum(axis=1)

    def _share_the_air(self, state: State, plans: Plan) -> Plan:
        """Powers that were best without interference rank the assignments. The first few then have theirs tuned."""
        plans = plans.pick(np.argsort(self._totals(state, plans))[:FINALISTS])
        finalists = np.arange(len(plans.target))
        for _ in range(SWEEPS):
            for m, device in enumerate(state.devices):

                def total(power: Floats, m: int = m, plans: Plan = plans) -> Floats:
                    trial = plans.pick(np.tile(finalists, len(power)))
                    trial.power_w[:, m] = power.ravel()
                    return self._totals(state, trial).reshape(power.shape)

                plans.power_w[:, m], totals = self.power.minimise(total, np.full(len(finalists), device), 0)
        return plans.pick(totals.argmin())

    def _descend(self, state: State, start: Plan) -> Plan:
        grids = self.power.grid[:, state.devices], self.cpu.grid[:, state.devices]
        return descend(lambda plans: self._totals(state, plans), start, state.open.nonzero()[0], *grids)
