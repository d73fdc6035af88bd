"""A flow network's slots, and its per-slot and offline optima.

Both are solved in units of a typical flow and its cost, so that the solver's tolerances suit any scenario.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from mecbo.saddle import Network
from mecbo.typing import Floats, Ints, Mask
from mecbo_sim._worlds.networks.common import cvxpy, solved


class Conditions(NamedTuple):
    """One slot. A flow x costs `quadratic`·x² + `linear`·x on each link."""

    quadratic: Floats  # (E,)
    linear: Floats  # (E,)
    limits: Floats  # (E,)
    arrivals: Floats  # (N,)

    def link_costs(self, flow: Floats) -> Floats:
        return (self.quadratic * flow + self.linear) * flow

    def slopes(self, flow: Floats) -> Floats:
        return 2 * self.quadratic * flow + self.linear


class Layout(NamedTuple):
    """What stays the same through one seed's run."""

    network: Network
    curved: Mask  # (E,): the links that can have a quadratic term
    usual: Mask  # (E,): the links that the fixed rule uses
    load: float  # the work that arrives in a mean slot, at all nodes together
    parallel: Ints | None = None  # (E,): groups of links, of which only the slowest is paid for. None: all are

    @property
    def names(self) -> list[tuple[str, str, str | None, float]]:
        network = self.network
        ends = [*network.nodes, None]
        rows = zip(network.links, network.tail, network.head, network.limit.tolist(), strict=True)
        return [(link, network.nodes[tail], ends[head], limit) for link, tail, head, limit in rows]


_ROUNDING = 1e-6  # of the work, allowed on top of an overload that was found by a maximum flow in integers


class _Units:
    def __init__(self, layout: Layout, sample: Conditions) -> None:
        self.work = layout.load / layout.network.size
        self.money = float(np.median(np.abs(sample.link_costs(np.array(self.work))[layout.network.serves]))) or 1.0

    def scale(self, slots: Conditions) -> Conditions:
        work, price = self.work, self.work / self.money
        return Conditions(
            slots.quadratic * work * price, slots.linear * price, slots.limits / work, slots.arrivals / work
        )


class PerSlot:
    """One parametrised programme, compiled once and solved again for each slot."""

    def __init__(self, layout: Layout, sample: Conditions, solver: str = "CLARABEL") -> None:
        cp, network = cvxpy(), layout.network
        self._layout, self._units, self._solver = layout, _Units(layout, sample), solver
        links, curved = len(network.links), np.flatnonzero(layout.curved)
        self._flow = flow = cp.Variable(links, nonneg=True)
        self._terms = terms = Conditions(
            cp.Parameter(len(curved), nonneg=True), cp.Parameter(links), cp.Parameter(links), cp.Parameter(network.size)
        )
        cost, rules = _cost(flow, terms, curved, layout.parallel)
        rules.append(flow <= terms.limits)
        unserved = _incidence(layout) @ flow + terms.arrivals
        self._exact = cp.Problem(cp.Minimize(cost), [*rules, unserved <= 0])
        self._shortfall = cp.Parameter()
        self._overloaded = cp.Problem(cp.Minimize(cost), [*rules, cp.sum(cp.pos(unserved)) <= self._shortfall])

    def solve(self, slot: Conditions, waiting: Floats) -> Floats:
        """The cheapest flows that serve `waiting`, or as much of it as the links can."""
        scaled = self._units.scale(slot._replace(arrivals=waiting))
        for parameter, value in zip(self._terms, (scaled.quadratic[self._layout.curved], *scaled[1:]), strict=True):
            parameter.value = value  # type: ignore[attr-defined]
        if not solved(self._exact, self._solver):
            self._shortfall.value = _shortfall(self._layout, scaled.arrivals, scaled.limits)
            solved(self._overloaded, self._solver)
        return self._flow.value * self._units.work


def offline(layout: Layout, slots: Sequence[Conditions]) -> Floats:
    """The flows, as (slots, links), of least total cost with Σ_t (A·x_t + arrivals_t) ≤ 0, or as near as can be."""
    cp, units = cvxpy(), _Units(layout, slots[0])
    run = units.scale(Conditions(*(np.array(terms) for terms in zip(*slots, strict=True))))
    count, links = run.limits.shape
    slot, link = np.divmod(np.arange(count * links), links)
    if (groups := layout.parallel) is None:
        # By convexity, a link whose terms never change carries one flow throughout, so one variable will do.
        steady = np.all([(terms == terms[0]).all(axis=0) for terms in run[:3]], axis=0)
        slot = np.where(steady[link], 0, slot)
    kept, variable, weight = np.unique(slot * links + link, return_inverse=True, return_counts=True)
    slot, link = np.divmod(kept, links)
    flow, curved = cp.Variable(len(kept), nonneg=True), np.flatnonzero(layout.curved[link])
    quadratic, linear, limits = (terms[slot, link] for terms in run[:3])
    terms = Conditions((weight * quadratic)[curved], weight * linear, limits, run.arrivals.sum(axis=0))
    cost, rules = _cost(flow, terms, curved, None if groups is None else slot * (groups.max() + 1) + groups[link])
    unserved = _incidence(layout)[:, link] @ cp.multiply(weight, flow) + terms.arrivals
    rules.append(flow <= limits)
    if not solved(cp.Problem(cp.Minimize(cost), [*rules, unserved <= 0])):
        shortfall = _shortfall(layout, terms.arrivals, run.limits.sum(axis=0))
        solved(cp.Problem(cp.Minimize(cost), [*rules, cp.sum(cp.pos(unserved)) <= shortfall]))
    return flow.value[variable].reshape(count, links) * units.work


def _cost(flow: Any, terms: Conditions, curved: Ints, payer: Ints | None) -> tuple[Any, list[Any]]:
    """The sum of the links' costs or, given who pays for each, of each payer's largest; and what that needs to hold."""
    cp = cvxpy()
    if payer is None:
        return terms.quadratic @ cp.square(flow[curved]) + terms.linear @ flow, []
    worst, straight = cp.Variable(payer.max() + 1), cp.multiply(terms.linear, flow)
    bent = cp.multiply(terms.quadratic, cp.square(flow[curved])) + straight[curved]
    return cp.sum(worst), [straight <= worst[payer], bent <= worst[payer[curved]]]


def _incidence(layout: Layout) -> csc_array:
    network, links = layout.network, np.arange(len(layout.network.links))
    entries = np.repeat([-1.0, 1.0], len(links)), (np.r_[network.tail, network.head], np.r_[links, links])
    return csc_array(entries, shape=(network.size + 1, len(links)))[:-1]


def _shortfall(layout: Layout, arrivals: Floats, limits: Floats) -> float:
    return float(arrivals.sum()) * (1 + _ROUNDING) - layout.network.servable(arrivals, limits)
