"""`auto`, the default routing controller: model-predictive control.

The next few slots are one flow problem: a copy of the network per stage, joined by arcs that hold work over.
Stages last 1, 1, 2, 4, … slots. In each, a node has three arcs besides its links:

- *idle* brings in work that does not exist, for free, since a link may be given more than there is to carry;
- *buffer* holds the little that saves links from running idle when arrivals fall short, and so earns a reward;
- *wait* holds any amount, at the price of delay. After the last stage its price is above that of any way out.

N, E   nodes and links
S      stages
"""

from collections.abc import Sequence
from math import sqrt
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from mecbo._core.controller import Options
from mecbo._core.records import Suggestion
from mecbo.saddle._arrays import TINY, OutlierFilter, StatePart, finite, named, reindex
from mecbo.saddle._routing.controller import ObservedSlot, RoutingController
from mecbo.saddle._routing.forecast import Clock, Forecaster
from mecbo.saddle._routing.min_cost_flow import FlowGraph
from mecbo.saddle._routing.problem import Network, RoutingProblem
from mecbo.typing import Floats, Ints, Json

_REWARD = 0.5  # with no buffer, arrivals fall short about half of the time
_MANY_NODES = 500  # above which all slots but the first share one stage
_DEAREST = 1e7  # times the usual price
_IDLE_PRICE = 1e-3  # of the usual price, so that free links carry little more than they must
_NARROWEST = 1e-9  # of the usual work

_BUFFER = 2.5  # deviations of the arrivals' forecast
_MEMORY = 64  # slots
_MUCH_REVISED = 1.5


class Stages(NamedTuple):
    """What is expected, per slot, in each of S stages."""

    quadratic: Floats  # (S, E)
    linear: Floats  # (S, E)
    limits: Floats  # (S, E)
    arrivals: Floats  # (S, N)
    buffers: Floats  # (S, N)
    backlog: Floats  # (N,)


def _stage_lengths(horizon: int, nodes: int) -> list[int]:
    lengths = [1]
    while (planned := sum(lengths)) < horizon:
        lengths.append(min(planned if nodes <= _MANY_NODES else horizon, horizon - planned))
    return lengths


class Planner:
    def __init__(self, network: Network, horizon: int) -> None:
        self._network = network
        self.lengths = np.array(_stage_lengths(horizon, network.size))
        self._lengths = self.lengths[:, None].astype(float)
        # Work held over between two stages waits from the middle of one to the middle of the next.
        self._waits = (self._lengths + np.r_[self._lengths[1:], self._lengths[-1:]]) / 2
        outside = len(self.lengths) * network.size
        offsets = network.size * np.arange(len(self.lengths))[:, None]
        now = offsets + np.arange(network.size)
        later = np.minimum(now + network.size, outside)
        tails = np.hstack([offsets + network.tail, np.full_like(now, outside), now, now])
        heads = np.hstack([np.where(network.serves, outside, offsets + network.head), now, later, later])
        self._graph = FlowGraph(outside, tails.ravel(), heads.ravel())

    def plan(self, stages: Stages, price: float, delay_cost: float) -> tuple[Floats, Floats]:
        """The first slot's flows and multipliers. `price` is the usual marginal cost of work."""
        network, lengths, links = self._network, self._lengths, len(self._network.links)
        limits = stages.limits * lengths
        supply = stages.arrivals * lengths
        supply[0] += stages.backlog
        # Work beyond all that a node could send on changes nothing, and would only swamp the other numbers.
        supply = np.minimum(supply, 2 * np.bincount(network.tail, limits.sum(axis=0), network.size))
        # A link with a negative price is worth running with no work at all.
        wanted = np.fmax(np.minimum(-stages.linear / (2 * np.abs(stages.quadratic)) * lengths, limits), 0)
        most = supply.sum() + wanted.sum()
        if most < TINY:
            return np.zeros(links), np.zeros(network.size)
        work = (supply.sum() or most) / lengths.sum() / network.size
        most = most / work + 1
        capacity = np.minimum(limits / work, most)
        curvature = np.minimum(finite(2 * stages.quadratic / price * work / lengths), _DEAREST)
        linear = np.clip(finite(stages.linear / price), -_DEAREST, _DEAREST)
        dearest = np.zeros(network.size)
        np.maximum.at(dearest, network.tail, np.maximum(linear + curvature * capacity, 0).max(axis=0))

        per_node = np.ones_like(supply)
        buffers = np.clip(stages.buffers / work, _NARROWEST, most)
        waiting = delay_cost * self._waits * per_node
        unfinished = waiting.copy()
        unfinished[-1] += 2 * dearest.sum() + 1
        reward = _REWARD * self._waits * per_node
        flows, multipliers = self._graph.solve(
            np.hstack(
                [
                    np.maximum(curvature, _IDLE_PRICE / np.maximum(capacity, 1)),
                    0 * per_node,
                    reward / buffers,
                    0 * per_node,
                ]
            ).ravel(),
            np.hstack([linear, _IDLE_PRICE * per_node, waiting - reward, unfinished]).ravel(),
            np.maximum(np.hstack([capacity, most * per_node, buffers, 2 * most * per_node]), _NARROWEST).ravel(),
            supply.ravel() / work,
        )
        first = np.where(flows[:links] >= limits[0] / work, limits[0], flows[:links] * work)
        return first, finite(np.maximum(multipliers[: network.size], 0) * price)


class AutoOptions(Options):
    delay_cost: Annotated[float, Field(ge=0, le=100)] = 0.04
    """What a slot of waiting costs, as a share of the usual marginal cost of work. More gives shorter queues."""
    horizon: Annotated[int, Field(ge=1, le=64)] = 8
    """Slots planned ahead. Each plan serves all work by then."""
    memory: Annotated[int, Field(ge=32, le=16_384)] = 4096
    """Slots remembered. A cycle is found once two or three rounds of it are among them."""


class _PlanStatistics(StatePart):
    """What past plans and forecasts have shown."""

    def __init__(self, network: Network) -> None:
        self.multipliers = np.zeros(network.size)
        self.relative_price = 1.0  # the plans' mean multiplier, over the rougher estimate in `Scales`
        self.shortfall_squares = np.zeros(network.size)  # of arrivals below their forecast
        self.unseen = np.ones(2 * len(network.links) + network.size, bool)


class Auto(RoutingController):
    """`auto`: forecasts costs and arrivals, plans `horizon` slots ahead, and acts on the first.

        minimise the stages' costs + `delay_cost`·price·(work held over), with all work served by the last stage

    The forecast series are each link's quadratic and linear coefficients, then each node's arrivals.
    Parameters: `AutoOptions`. The method is this project's own.

    >>> from mecbo import Learner
    >>> cpu = {"id": "cpu", "from": "a", "to": None, "max": 10}
    >>> learner = Learner({"kind": "routing", "nodes": ["a"], "links": [cpu]}, "auto", seed=1)
    >>> slot = {"costs": {"cpu": {"quadratic": 1}}, "arrivals": {"a": 4}}
    >>> for _ in range(30):
    ...     learner.observe(learner.suggest(), **slot)
    >>> round(learner.suggest().decision["cpu"], 1)
    4.0
    """

    options_type = AutoOptions
    state_version = 2

    def __init__(self, problem: RoutingProblem, options: AutoOptions, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._planner = Planner(self._network, options.horizon)
        self._statistics = _PlanStatistics(self._network)
        self._outliers = OutlierFilter(len(self._statistics.unseen))
        self._forecaster = Forecaster(len(self._statistics.unseen), options.memory)
        self._parts |= {"experience": self._statistics, "outliers": self._outliers, "forecaster": self._forecaster}
        self._parts["clock"] = self._clock = Clock()

    def migrate(self, state: Json, version: int) -> None:
        """Version 1 had no clock: its ticks were its slots."""
        latest = state["newest"]["slot"]
        self.load(state | {"clock": {"slot": latest, "tick": latest, "gaps": []}})

    def _expected_arrivals(self, slots: list[int]) -> Floats:
        return self._arrivals_at([self._clock.read(slot) for slot in slots])

    def _arrivals_at(self, ticks: list[int]) -> Floats:
        return np.maximum(self._forecaster.predict(np.array(ticks))[:, -self._network.size :], 0)

    def _decide(self, slot: int, context: Json, queues: Floats, pending: Sequence[Suggestion]) -> tuple[Floats, Json]:
        network = self._network
        if not self._scales.count:
            return np.zeros(len(network.links)), {}
        price = self._scales.price * self._statistics.relative_price
        stages = self._forecast_stages(slot, context, queues[0], len(pending))
        flow, multipliers = self._planner.plan(stages, price, self.options.delay_cost)
        return flow, {"multipliers": named(network.nodes, multipliers)}

    def _forecast_stages(self, slot: int, context: Json, backlog: Floats, unanswered: int) -> Stages:
        network, lengths, links = self._network, self._planner.lengths, len(self._network.links)
        forecast = self._forecaster.predict(self._clock.read(slot) + np.arange(self.options.horizon))
        means = np.add.reduceat(forecast, np.cumsum(lengths) - lengths) / lengths[:, None]
        # A forecast that overshoots must not make a link look flat, or it would be flooded.
        quadratic = np.maximum(means[:, :links], self._forecaster.recent_low()[:links] / 2)
        linear, arrivals = means[:, links : 2 * links], np.maximum(means[:, 2 * links :], 0)
        deviation = np.sqrt(2 * self._statistics.shortfall_squares)
        buffers = _BUFFER * np.minimum(deviation, arrivals) * sqrt(1 + min(unanswered, 8))
        limits = np.tile(np.clip(self._scales.limits, 0, network.limit), (len(lengths), 1))
        limits[0] = network.limits(context)
        if "costs" in context:
            quadratic[0], linear[0] = network.costs(context["costs"])
        if "arrivals" in context:
            arrivals[0], buffers[:] = network.by_node(context["arrivals"]), 0
        return Stages(quadratic, linear, limits, arrivals, buffers, backlog)

    def _multipliers(self, queues: Floats) -> Floats:
        return self._statistics.multipliers

    def _learn(self, observed: ObservedSlot, memo: Json) -> None:
        statistics, scales = self._statistics, self._scales
        rate = 1 / min(scales.count, _MEMORY)
        tick = self._clock.add(observed.slot, (earlier for earlier, _ in memo.get("unanswered", ())))
        if scales.count > 2:
            shortfall = np.maximum(self._arrivals_at([tick])[0] - observed.arrivals, 0)
            statistics.shortfall_squares += rate * (shortfall**2 - statistics.shortfall_squares)
        values = np.concatenate([observed.costs.ravel(), observed.arrivals])
        shrinkage, first_was_outlier = self._outliers.add(np.abs(values))
        forget = first_was_outlier | statistics.unseen
        if observed.estimated:
            # Costs inferred with a curvature that has since been much revised would only mislead.
            then, now = self._forecaster.latest[: len(observed.flow)], observed.costs[0]
            links = (now > _MUCH_REVISED * then) | (then > _MUCH_REVISED * now)
            revised = np.r_[links, links, np.zeros(len(observed.arrivals), bool)]
            forget, shrinkage[revised] = forget | revised, 1
        self._forecaster.add(tick, values * shrinkage, forget)
        statistics.unseen[:] = False
        if "multipliers" in memo and observed.slot == self._latest.slot:
            statistics.multipliers = self._network.by_node(memo["multipliers"])
            if (total := scales.arrivals.sum()) > 0 and not scales.shortfall:
                relative = float(scales.arrivals / total @ statistics.multipliers) / scales.price
                statistics.relative_price += rate * (min(max(relative, 0.25), 4) - statistics.relative_price)

    def _reindex(self, before: Network, nodes: Ints, links: Ints) -> None:
        statistics, count = self._statistics, len(before.links)
        series = np.concatenate([np.where(old < 0, -1, old + k * count) for k, old in enumerate((links, links, nodes))])
        self._forecaster.change(series, np.r_[self._latest.costs.ravel(), np.zeros(len(nodes))])
        self._outliers.change(series)
        statistics.unseen = reindex(statistics.unseen, series, True)
        statistics.multipliers = reindex(statistics.multipliers, nodes)
        statistics.shortfall_squares = reindex(statistics.shortfall_squares, nodes)
        self._planner = Planner(self._network, self.options.horizon)

    @np.errstate(all="ignore")
    def status(self) -> Json:
        expected = named(self._network.nodes, self._arrivals_at([self._clock.tick + 1])[0])
        periods = [len(season) for season in self._forecaster.seasons]
        return super().status() | {"next_arrivals": expected, "periods": periods}
