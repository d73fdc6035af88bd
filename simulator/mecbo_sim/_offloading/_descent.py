"""Local search on a slot's total cost under any laws, for networks too large to try every assignment."""

from collections.abc import Callable

import numpy as np

from mecbo.typing import Floats, Ints
from mecbo_sim._offloading._physics import Plan

MAX_SWEEPS = 50
MAX_SWAPPED_DEVICES = 40


def descend(totals: Callable[[Plan], Floats], plan: Plan, targets: Ints, powers: Floats, cpus: Floats) -> Plan:
    """Give one device at a time its best target and knob, then swap two devices' targets, until neither gains.

    `totals` scores a batch of plans. `targets` are the open ones, local first. The knobs' grids are (points, A).
    """
    devices, stations = len(plan.target), targets[1:]
    remote = slice(1, 1 + len(stations) * len(powers))
    # Each device's best knobs on each target, as last seen.
    best_power, best_cpu = np.tile(powers[-1][:, None], targets.max() + 1), plan.cpu_hz.copy()
    for _ in range(MAX_SWEEPS):
        moved = False
        for m in range(devices):
            # Row 0 stays as it is; then come every station at every power, and every local frequency.
            trial = plan.copies(remote.stop + len(cpus))
            trial.target[remote, m] = np.repeat(stations, len(powers))
            trial.power_w[remote, m] = np.tile(powers[:, m], len(stations))
            trial.target[remote.stop :, m], trial.cpu_hz[remote.stop :, m] = 0, cpus[:, m]
            costs = totals(trial)
            best_power[m, stations] = powers[costs[remote].reshape(-1, len(powers)).argmin(axis=1), m]
            best_cpu[m] = cpus[costs[remote.stop :].argmin(), m]
            plan, moved = trial.pick(costs.argmin()), moved or bool(costs.argmin())
        if not moved and devices <= MAX_SWAPPED_DEVICES:
            first, second = (plan.target[:, None] < plan.target).nonzero()
            trial, rows = plan.copies(1 + len(first)), 1 + np.arange(len(first))
            for who, where in ((first, plan.target[second]), (second, plan.target[first])):
                trial.target[rows, who] = where
                trial.power_w[rows, who], trial.cpu_hz[rows, who] = best_power[who, where], best_cpu[who]
            pick = totals(trial).argmin()
            plan, moved = trial.pick(pick), bool(pick)
        if not moved:
            break
    return plan
