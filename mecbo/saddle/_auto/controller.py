"""The default routing controller."""

from collections.abc import Sequence
from math import sqrt
from typing import Annotated

import numpy as np
from pydantic import Field

from mecbo._core.controller import Options
from mecbo._core.records import Suggestion
from mecbo.saddle._arrays import Saved, carry, named
from mecbo.saddle._auto.forecast import Forecaster
from mecbo.saddle._auto.plan import Outlook, Planner
from mecbo.saddle._outliers import Outliers
from mecbo.saddle._routing.controller import Reading, RoutingController
from mecbo.saddle._routing.network import Network
from mecbo.saddle._routing.problem import RoutingProblem
from mecbo.typing import Floats, Ints, Json

_BUFFER = 2.5  # deviations of the arrivals' forecast
_MEMORY = 64  # slots
_MUCH_REVISED = 1.5


class AutoOptions(Options):
    delay_cost: Annotated[float, Field(ge=0, le=100)] = 0.04
    """What a slot of waiting costs, as a share of the usual marginal cost of work. More gives shorter queues."""
    horizon: Annotated[int, Field(ge=1, le=64)] = 8
    """Slots planned ahead. Each plan serves all work by then."""
    memory: Annotated[int, Field(ge=32, le=16_384)] = 4096
    """Slots remembered. A cycle is found once two or three rounds of it are among them."""


class _Experience(Saved):
    """What past plans and forecasts have shown."""

    def __init__(self, network: Network) -> None:
        self.multipliers = np.zeros(network.size)
        self.relative_price = 1.0  # the plans' mean multiplier, over the survey's rougher estimate
        self.shortfall_squares = np.zeros(network.size)  # of arrivals below their forecast
        self.unseen = np.ones(2 * len(network.links) + network.size, bool)


class Auto(RoutingController):
    """Model-predictive routing on forecasts that it learns, cycles included.

    The forecast series are each link's quadratic and linear coefficients, then each node's arrivals.
    """

    options_type = AutoOptions

    def __init__(self, problem: RoutingProblem, options: AutoOptions, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._planner = Planner(self._network, options.horizon)
        self._experience = _Experience(self._network)
        self._outliers = Outliers(len(self._experience.unseen))
        self._forecaster = Forecaster(len(self._experience.unseen), options.memory)
        self._parts |= {"experience": self._experience, "outliers": self._outliers, "forecaster": self._forecaster}

    def _expected_arrivals(self, slots: list[int]) -> Floats:
        return np.maximum(self._forecaster.predict(np.array(slots))[:, -self._network.size :], 0)

    def _decide(self, slot: int, context: Json, queues: Floats, pending: Sequence[Suggestion]) -> tuple[Floats, Json]:
        network = self._network
        if not self._survey.count:
            return np.zeros(len(network.links)), {}
        price = self._survey.price * self._experience.relative_price
        outlook = self._outlook(slot, context, queues[0], len(pending))
        flow, multipliers = self._planner.plan(outlook, price, self.options.delay_cost)
        return flow, {"multipliers": named(network.nodes, multipliers)}

    def _outlook(self, slot: int, context: Json, backlog: Floats, unanswered: int) -> Outlook:
        network, lengths, links = self._network, self._planner.lengths, len(self._network.links)
        forecast = self._forecaster.predict(slot + np.arange(self.options.horizon))
        stages = np.add.reduceat(forecast, np.cumsum(lengths) - lengths) / lengths[:, None]
        # A forecast that overshoots must not make a link look flat, or it would be flooded.
        quadratic = np.maximum(stages[:, :links], self._forecaster.recent_low()[:links] / 2)
        linear, arrivals = stages[:, links : 2 * links], np.maximum(stages[:, 2 * links :], 0)
        doubt = np.sqrt(2 * self._experience.shortfall_squares)
        buffers = _BUFFER * np.minimum(doubt, arrivals) * sqrt(1 + min(unanswered, 8))
        limits = np.tile(np.clip(self._survey.limits, 0, network.limit), (len(lengths), 1))
        limits[0] = network.limits(context)
        if "costs" in context:
            quadratic[0], linear[0] = network.costs(context["costs"])
        if "arrivals" in context:
            arrivals[0], buffers[:] = network.by_node(context["arrivals"]), 0
        return Outlook(quadratic, linear, limits, arrivals, buffers, backlog)

    def _multipliers(self, queues: Floats) -> Floats:
        return self._experience.multipliers

    def _learn(self, reading: Reading, memo: Json) -> None:
        experience, survey = self._experience, self._survey
        rate = 1 / min(survey.count, _MEMORY)
        if survey.count > 2:
            shortfall = np.maximum(self._expected_arrivals([reading.slot])[0] - reading.arrivals, 0)
            experience.shortfall_squares += rate * (shortfall**2 - experience.shortfall_squares)
        values = np.concatenate([reading.costs.ravel(), reading.arrivals])
        taming, first_was_wild = self._outliers.add(np.abs(values))
        forget = first_was_wild | experience.unseen
        if reading.estimated:
            # Costs inferred with a curvature that has since been much revised would only mislead.
            then, now = self._forecaster.latest[: len(reading.flow)], reading.costs[0]
            links = (now > _MUCH_REVISED * then) | (then > _MUCH_REVISED * now)
            revised = np.r_[links, links, np.zeros(len(reading.arrivals), bool)]
            forget, taming[revised] = forget | revised, 1
        self._forecaster.add(reading.slot, values * taming, forget)
        experience.unseen[:] = False
        if "multipliers" in memo and reading.slot == self._newest.slot:
            experience.multipliers = self._network.by_node(memo["multipliers"])
            if (total := survey.arrivals.sum()) > 0 and not survey.shortfall:
                relative = float(survey.arrivals / total @ experience.multipliers) / survey.price
                experience.relative_price += rate * (min(max(relative, 0.25), 4) - experience.relative_price)

    def _carry(self, before: Network, nodes: Ints, links: Ints) -> None:
        experience, count = self._experience, len(before.links)
        series = np.concatenate([np.where(old < 0, -1, old + k * count) for k, old in enumerate((links, links, nodes))])
        self._forecaster.change(series, np.r_[self._newest.costs.ravel(), np.zeros(len(nodes))])
        self._outliers.change(series)
        experience.unseen = carry(experience.unseen, series, True)
        experience.multipliers = carry(experience.multipliers, nodes)
        experience.shortfall_squares = carry(experience.shortfall_squares, nodes)
        self._planner = Planner(self._network, self.options.horizon)

    @np.errstate(all="ignore")
    def status(self) -> Json:
        expected = named(self._network.nodes, self._expected_arrivals([self._newest.slot + 1])[0])
        periods = [len(season) for season in self._forecaster.seasons]
        return super().status() | {"next_arrivals": expected, "periods": periods}
