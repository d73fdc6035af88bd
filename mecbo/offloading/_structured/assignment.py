"""Which link each device takes, where tasks on one station crowd each other: a congestion game (Rosenthal, 1973).

Devices take turns to move to the link that adds least to the total, which ends in a local optimum.
"""

import math
from typing import NamedTuple

import numpy as np

from mecbo._bayes.compiled import kernel
from mecbo.offloading._capacity import cheapest_within
from mecbo.offloading._space import Space
from mecbo.typing import Floats, Ints, Mask

_MOST_SWEEPS = 8


class Prices(NamedTuple):
    """With k tasks on its target t, a task on link l pays fixed[l] + Σ_j parts[j, l]·factors[j, crowd_start[t] + k]."""

    parts: Floats  # (J, L)
    factors: Floats  # (J, L + 2T)
    fixed: Floats  # (L,)

    def plus(self, weight: Floats | float, other: "Prices") -> "Prices":
        parts, factors = np.vstack([self.parts, weight * other.parts]), np.vstack([self.factors, other.factors])
        return Prices(parts, factors, self.fixed + weight * other.fixed)


def crowd_start(space: Space) -> Ints:
    """Where each target's factors begin, (T + 1,). It has one for each count up to one more than its links."""
    return np.cumsum(np.r_[0, np.bincount(space.links.target, minlength=len(space.targets)) + 2])


class Assigner:
    def __init__(self, space: Space, seats: Ints) -> None:
        self._links, self._seats, self._crowd_start = space.links, seats, crowd_start(space)
        self._unlimited = np.full(len(seats), len(space.devices))
        self._is_limited = bool((seats < self._unlimited).any())

    def assign(self, prices: Prices, usable: Mask) -> Ints:
        """Each device's link, or −1 if none is `usable` (L,)."""
        device, target, start = self._links
        alone = np.where(usable, self.added(prices, np.full(len(start) - 1, -1)), np.inf)
        order = np.minimum.reduceat(alone, start[:-1]).argsort(kind="stable")

        def settle(chosen: Ints, seats: Ints) -> tuple[float, Ints]:
            return _settle(*prices, target, start, self._crowd_start, seats, usable, order, chosen), chosen

        total, chosen = settle(np.full(len(order), -1), self._unlimited)
        # Where company makes a station cheaper, it may pay for all to move there though it pays for no one alone.
        herd = _best_herd(*prices, device, target, self._crowd_start, usable, chosen)
        if herd:
            movers, herded = np.flatnonzero(usable & (target == herd)), chosen.copy()
            herded[device[movers]] = movers
            chosen = min((total, chosen), settle(herded, self._unlimited), key=lambda each: each[0])[1]
        if (
            not self._is_limited
            or (np.bincount(target[chosen[chosen >= 0]], minlength=len(self._seats)) <= self._seats).all()
        ):
            return chosen
        # The exact assignment for the loads as they stand, and then best response within the capacities.
        links, added = np.flatnonzero(usable), np.where(usable, self.added(prices, chosen), np.inf)
        added = added[links] - np.minimum.reduceat(added, start[:-1])[device[links]]
        typical = np.median(added[added > 0]) if added.any() else 1.0
        links = links[cheapest_within(device[links], target[links], np.minimum(added / typical, 1e6), self._seats)]
        chosen[device[links]] = links
        return settle(chosen, self._seats)[1]

    def added(self, prices: Prices, chosen: Ints) -> Floats:
        """What each link would add to the total, (L,), with the other devices on their `chosen` links."""
        return _added_by_link(*prices, self._links.device, self._links.target, self._crowd_start, self._seats, chosen)


@kernel
def crowding(drawn: Floats, mean: Floats, load: Floats, start: Ints, sign: int) -> Floats:
    """The `factors` of `Prices`, from each part's slope and bend on each target, (J, T, 2), and the loads' features.

    A draw's error never makes a fuller station cheaper, which would herd the devices onto one. Evidence may.
    """
    factors = np.ones((len(drawn), start[-1]))
    for j in range(len(drawn)):
        for t in range(1, len(start) - 1):
            most_drawn = most_mean = -math.inf
            for k in range(start[t + 1] - start[t]):
                here = sign * (drawn[j, t, 0] * load[k, 0] + drawn[j, t, 1] * load[k, 1])
                usual = sign * (mean[j, t, 0] * load[k, 0] + mean[j, t, 1] * load[k, 1])
                most_drawn, most_mean = max(most_drawn, here), max(most_mean, usual)
                factors[j, start[t] + k] = math.exp(
                    min(max(sign * max(here, most_drawn + usual - most_mean), -100), 100)
                )
    return factors


@kernel
def _tally(parts: Floats, target: Ints, chosen: Ints, targets: int) -> tuple[Ints, Floats]:
    """Each target's count of tasks (T,), and the sums of their parts (J, T)."""
    count, sums = np.zeros(targets, np.int64), np.zeros((len(parts), targets))
    for link in chosen:
        _place(parts, target, link, 1, count, sums)
    return count, sums


@kernel
def _place(parts: Floats, target: Ints, link: int, change: int, count: Ints, sums: Floats) -> None:
    if link >= 0:
        count[target[link]] += change
        for j in range(len(parts)):
            # Rounding must not leave a vast part's remains on an empty target.
            sums[j, target[link]] = sums[j, target[link]] + change * parts[j, link] if count[target[link]] else 0.0


@kernel
def _added(parts: Floats, factors: Floats, link: int, t: int, at: int, sums: Floats, share: float) -> float:
    added = 0.0
    for j in range(len(parts)):
        added += parts[j, link] * factors[j, at + 1] + share * sums[j, t] * (factors[j, at + 1] - factors[j, at])
    return added


@kernel
def _added_by_link(
    parts: Floats, factors: Floats, fixed: Floats, device: Ints, target: Ints, crowd: Ints, seats: Ints, chosen: Ints
) -> Floats:
    count, sums = _tally(parts, target, chosen, len(seats))
    added = np.empty(len(target))
    for link in range(len(target)):
        t = target[link]
        _place(parts, target, chosen[device[link]], -1, count, sums)
        k = max(min(count[t], seats[t] - 1), 0)  # an overbooked station is priced as a full one
        added[link] = fixed[link] + _added(parts, factors, link, t, crowd[t] + k, sums, k / max(count[t], 1))
        _place(parts, target, chosen[device[link]], 1, count, sums)
    return added


@kernel
def _total(parts: Floats, factors: Floats, fixed: Floats, target: Ints, crowd: Ints, chosen: Ints) -> float:
    count, sums = _tally(parts, target, chosen, len(crowd) - 1)
    total = 0.0
    for link in chosen:
        total += fixed[link] if link >= 0 else 0.0
    for t in range(len(count)):
        for j in range(len(parts)):
            total += sums[j, t] * factors[j, crowd[t] + count[t]]
    return total


@kernel
def _settle(
    parts: Floats,
    factors: Floats,
    fixed: Floats,
    target: Ints,
    start: Ints,
    crowd: Ints,
    seats: Ints,
    usable: Mask,
    order: Ints,
    chosen: Ints,
) -> float:
    """Best response, in place. Returns the total."""
    count, sums = _tally(parts, target, chosen, len(seats))
    for _ in range(_MOST_SWEEPS):
        moved = False
        for m in order:
            _place(parts, target, chosen[m], -1, count, sums)
            best, least = -1, math.inf
            for link in range(start[m], start[m + 1]):
                t = target[link]
                if usable[link] and count[t] < seats[t]:
                    added = fixed[link] + _added(parts, factors, link, t, crowd[t] + count[t], sums, 1.0)
                    if best < 0 or added < least:
                        best, least = link, added
            moved |= best != chosen[m]
            chosen[m] = best
            _place(parts, target, best, 1, count, sums)
        if not moved:
            break
    return _total(parts, factors, fixed, target, crowd, chosen)


@kernel
def _best_herd(
    parts: Floats, factors: Floats, fixed: Floats, device: Ints, target: Ints, crowd: Ints, usable: Mask, chosen: Ints
) -> int:
    """Of the stations that company makes cheaper, the one with the least total if all move there who may. Or 0."""
    best, least = 0, math.inf
    for t in range(1, len(crowd) - 1):
        if crowd[t + 1] - crowd[t] > 3 and parts[1, 0] > 0 and factors[1, crowd[t + 1] - 2] < factors[1, crowd[t] + 1]:
            herded = chosen.copy()
            for link in range(len(target)):
                if usable[link] and target[link] == t:
                    herded[device[link]] = link
            total = _total(parts, factors, fixed, target, crowd, herded)
            if total < least:
                best, least = t, total
    return best
