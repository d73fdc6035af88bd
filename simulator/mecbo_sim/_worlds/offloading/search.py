"""The searches that the reference policies are built from. A devices, T targets."""

from collections.abc import Callable
from functools import cache

import numpy as np

from mecbo.offloading import Knob
from mecbo.typing import Floats, Ints, Mask
from mecbo_sim._worlds.offloading.physics import Plan

GRID_POINTS = 24
MAX_ASSIGNMENTS = 20_000
MAX_SWAPPED_DEVICES = 400
MAX_SWAPPED_UNDER_LAWS = 40
MAX_SWEEPS = 50
_ZOOM = np.linspace(0, 1, 9)[:, None]


class KnobSearch:
    """Minimises over one knob for many rows at once: a grid, then finer grids around the best point."""

    def __init__(self, knob: Knob) -> None:
        points = max([GRID_POINTS, *map(len, knob.levels.values())])
        self.grid = np.geomspace(knob.low, knob.high, points)  # (points, devices)
        self.continuous = np.ones(len(knob.low), bool)
        for device, levels in knob.levels.items():
            self.grid[:, device], self.continuous[device] = np.resize(levels, points), False

    def minimise(self, objective: Callable[[Floats], Floats], device: Ints, zooms: int) -> tuple[Floats, Floats]:
        """Each row's best value and its objective. `objective` maps (points, rows) to (points, rows)."""
        values, rows = self.grid[:, device], np.arange(len(device))
        costs = objective(values)
        for _ in range(zooms):
            best = costs.argmin(axis=0)
            low, high = values[np.maximum(best - 1, 0), rows], values[np.minimum(best + 1, len(values) - 1), rows]
            values = np.where(self.continuous[device], low * (high / low) ** _ZOOM, values[best, rows])
            costs = objective(values)
        best = costs.argmin(axis=0)
        return values[best, rows], costs[best, rows]


def can_enumerate(devices: int, targets: int) -> bool:
    return devices <= 10 and targets**devices <= MAX_ASSIGNMENTS


@cache
def groups(devices: int) -> Mask:
    """Every subset of the devices, as (2^A, A). Row k holds the bits of k."""
    return (np.arange(2**devices)[:, None] >> np.arange(devices) & 1).astype(bool)


@cache
def _assignments(devices: int, targets: int) -> tuple[Ints, Ints]:
    """Every assignment, and the group that it puts on each target."""
    chosen = np.indices((targets,) * devices).reshape(devices, -1).T
    return chosen, 2 ** np.arange(devices) @ (chosen[..., None] == np.arange(targets))


def every_assignment(devices: int, is_open: Mask) -> tuple[Ints, Ints]:
    """Each device's target and the group that it is in there, both (assignments, A)."""
    options = is_open.nonzero()[0]
    chosen, group = _assignments(devices, len(options))
    return options[chosen], np.take_along_axis(group, chosen, axis=1)


def best_assignment(group_cost: Floats, is_open: Mask) -> Ints:
    """The exact minimum, given what each group would cost on each target, (2^A, T)."""
    options = is_open.nonzero()[0]
    chosen, group = _assignments(len(group_cost).bit_length() - 1, len(options))
    return options[chosen[group_cost[group, options].sum(axis=1).argmin()]]


def improve_assignment(alone: Floats, load: Floats, slowness: Floats, target: Ints) -> Ints:
    """A local minimum of `Σ_m alone[m, n_m] + Σ_n slowness[n] · (tasks on n) · (load on n)`, from `target`.

    No move of one device lowers it, nor, up to `MAX_SWAPPED_DEVICES`, any swap of two.
    """
    target, rows = target.copy(), np.arange(len(target))
    while True:
        tasks, total = np.bincount(target, minlength=len(slowness)), np.bincount(target, load, len(slowness))
        own = alone[rows, target]
        tolerance = -1e-12 * (own.sum() + slowness @ (tasks * total))
        leaving = own + slowness[target] * (total[target] + (tasks[target] - 1) * load)
        change = alone + slowness * (total + (tasks + 1) * load[:, None]) - leaving[:, None]
        change[rows, target] = 0
        m, n = divmod(int(change.argmin()), len(slowness))
        if change[m, n] < tolerance:
            target[m] = n
            continue
        if len(target) > MAX_SWAPPED_DEVICES:
            return target
        seated = alone + slowness * tasks * load[:, None]
        in_place_of = (seated - seated[rows, target][:, None])[:, target]
        change = in_place_of + in_place_of.T
        m, other = divmod(int(change.argmin()), len(target))
        if not change[m, other] < tolerance:
            return target
        target[[m, other]] = target[[other, m]]


def descend(totals: Callable[[Plan], Floats], plan: Plan, targets: Ints, powers: Floats, cpus: Floats) -> Plan:
    """Give one device at a time its best target and knob, then swap two devices' targets, until neither gains.

    This is for any laws, on networks too large to try every assignment.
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
        if not moved and devices <= MAX_SWAPPED_UNDER_LAWS:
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
