"""Stations that take only so many devices: whether a slot has room for all, and the nearest decision that fits.

SciPy is imported only where a station is overbooked, so that `import mecbo` stays quick.
"""

import numpy as np

from mecbo._core.errors import InvalidInput, quote
from mecbo.offloading._space import Space
from mecbo.typing import Floats, Ints, Json, Mask

_MOST_NAMED = 20


def check_room(space: Space, seats: Ints, context: Json) -> None:
    """Refuse a slot in which some devices outnumber the seats that they can reach (Hall's condition)."""
    devices, device, target = len(space.devices), *_open_links(space, context)
    # A device with a target that has room for everyone can always be seated.
    tight = ~np.isin(device, device[seats[target] >= devices])
    device, target = device[tight], target[tight]
    if (np.bincount(target, minlength=len(seats)) <= seats).all():
        return
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order, maximum_flow

    waiting, stations = np.unique(device), np.unique(target)
    source, sink = devices + len(seats), devices + len(seats) + 1
    tails = np.concatenate([np.full(len(waiting), source), device, devices + stations])
    heads = np.concatenate([waiting, devices + target, np.full(len(stations), sink)])
    limits = np.concatenate([np.ones(len(waiting)), np.full(len(device), 2), seats[stations]]).astype(np.int32)
    network = csr_array((limits, (tails, heads)), shape=(sink + 1, sink + 1))
    most = maximum_flow(network, source, sink)
    if most.flow_value == len(waiting):
        return
    # What the source can still reach is the minimum cut: the devices that compete for too few seats.
    reached = np.sort(breadth_first_order((network - most.flow) > 0, source, return_predecessors=False))
    crowd, full = reached[reached < devices], reached[(reached >= devices) & (reached < source)] - devices
    raise InvalidInput(
        "capacity",
        f"no decision can comply: {_named(space.devices, crowd)} can only run on {_named(space.targets, full)}, "
        f"with room for {seats[full].sum()} of the {len(crowd)}",
    )


def nearest_within(space: Space, seats: Ints, context: Json, wish: Ints) -> Ints:
    """Each device's target, with as few as possible away from their wish."""
    device, target = _open_links(space, context)
    granted = target == wish[device]
    if (
        granted.sum() == space.active(context).sum()
        and (np.bincount(target[granted], minlength=len(seats)) <= seats).all()
    ):
        return wish
    taken = cheapest_within(device, target, 1.0 - granted, seats)
    nearest = wish.copy()
    nearest[device[taken]] = target[taken]
    return nearest


def cheapest_within(device: Ints, target: Ints, cost: Floats, seats: Ints) -> Mask:
    """One of these links for each of their devices, at the least total cost that keeps to `seats`.

    That is a transportation problem, whose basic solutions are whole (Hoffman and Kruskal, 1956).
    """
    from scipy.optimize import linprog
    from scipy.sparse import csr_array

    def rows(index: Ints) -> csr_array:
        return csr_array((np.ones(len(index)), (index, np.arange(len(index)))))

    taking_part = np.unique(device, return_inverse=True)[1]
    ones, limits = np.ones(taking_part.max() + 1), seats[: target.max() + 1]
    return linprog(cost, rows(target), limits, rows(taking_part), ones, method="highs-ds").x > 0.5


def _open_links(space: Space, context: Json) -> tuple[Ints, Ints]:
    device, target, _ = space.links
    is_open = space.active(context)[device] & space.open_links(context)
    return device[is_open], target[is_open]


def _named(names: list[str], rows: Ints) -> str:
    more = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
    return ", ".join(quote(names[row]) for row in rows[:_MOST_NAMED]) + more
