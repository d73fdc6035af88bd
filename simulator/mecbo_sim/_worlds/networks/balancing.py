"""Geographic load balancing: front ends forward their demand to data centres. Both papers' worlds have this shape."""

from collections.abc import Iterator
from functools import cached_property
from itertools import count
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mecbo import InvalidInput
from mecbo.saddle import Network
from mecbo.validation import Schema
from mecbo_sim._worlds.base import stream
from mecbo_sim._worlds.data import summarised
from mecbo_sim._worlds.networks.common import Amount, Period, Sizes, Wave, sine
from mecbo_sim._worlds.networks.flows import Conditions, Layout
from mecbo_sim._worlds.networks.recorded import Recording, read_demand, read_prices, replay
from mecbo_sim._worlds.networks.routing import RoutingScenario, draw

Count = Annotated[int, Field(ge=1, le=200)]
File = Annotated[str, Field(min_length=1)]


class FrontEnds(Schema):
    count: Count = 10
    arrivals: Wave = Wave(range=[50.0, 150.0])


class Links(Schema):
    limit: Sizes = [10.0, 100.0]
    slowness: Amount = 40.0
    """Over its limit, this is a link's quadratic cost."""


class Centres(Schema):
    count: Count = 10
    limit: Sizes = [100.0, 200.0]
    quadratic: Wave = Wave(range=[1.0, 3.0])
    price: Wave = Wave()


class Data(Schema):
    """Each is a file or a folder of files, which are dealt out in turn."""

    arrivals: File | None = None
    prices: File | None = None


class BalancingScenario(RoutingScenario):
    kind: Literal["balancing"]
    period: Period = 24.0
    time_zones: bool = False
    """Give each front end and centre its own phase of the cycle."""
    slot_s: Annotated[float, Field(ge=1e-3, le=1e9)] = 3600.0
    """How much of a recording one slot covers."""
    front_ends: FrontEnds = FrontEnds()
    links: Links = Links()
    centres: Centres = Centres()
    data: Data = Data()

    usual_rule: ClassVar[tuple[str, str]] = (
        "proportional",
        "Work is split over the links in proportion to their limits, and served as it arrives.",
    )

    @property
    def dimensions(self) -> int:
        return (self.front_ends.count + 1) * self.centres.count

    def layout(self, seed: int) -> Layout:
        fronts = [f"front{j}" for j in range(1, self.front_ends.count + 1)]
        centres = [f"centre{k}" for k in range(1, self.centres.count + 1)]
        ends: list[tuple[str, str | None]] = [(front, centre) for front in fronts for centre in centres]
        rng = stream(seed, "limits")
        limits = np.r_[draw(rng, self.links.limit, len(ends)), draw(rng, self.centres.limit, len(centres))]
        ends += [(centre, None) for centre in centres]
        links = [(f"{a}-{b or 'serve'}", a, b, limit) for (a, b), limit in zip(ends, limits, strict=True)]
        every = np.ones(len(links), bool)
        return Layout(Network(fronts + centres, links), every, every, len(fronts) * self.front_ends.arrivals.mean)

    def conditions(self, layout: Layout, seed: int) -> Iterator[Conditions]:
        network, fronts, centres = layout.network, self.front_ends, self.centres
        phases = stream(seed, "time zones").random(network.size) * self.time_zones
        demand = replay(self._demand, fronts.count, stream(seed, "arrivals"))
        prices = replay(self._prices, centres.count, stream(seed, "prices"))

        def slots(rng: np.random.Generator) -> Iterator[Conditions]:
            for slot in count():
                at_fronts, at_centres = np.split(sine(slot, self.period, phases), [fronts.count])
                quadratic, linear = self.links.slowness / network.limit, np.zeros(len(network.links))
                quadratic[network.serves] = centres.quadratic.draw(rng, at_centres)
                price, arrivals = centres.price.draw(rng, at_centres), np.zeros(network.size)
                arrivals[: fronts.count] = fronts.arrivals.draw(rng, at_fronts)
                linear[network.serves] = next(prices) if self._prices else price
                if self._demand:
                    arrivals[: fronts.count] = next(demand) * fronts.arrivals.mean
                yield Conditions(quadratic, linear, network.limit, arrivals)

        return slots(stream(seed, "slots"))

    def notes(self) -> list[str]:
        notes = super().notes()
        for noun, flag, recordings in (
            ("Demand is", "--arrivals", self._demand),
            ("Prices are", "--prices", self._prices),
        ):
            if recordings:
                notes.append(f"{noun} replayed from {', '.join(each.name for each in recordings)}.")
                notes += summarised([each.reading for each in recordings])
            elif self.centres.price.mean:
                notes.append(f"{noun} generated, not recorded. Give {flag} PATH to replay a recording.")
        return notes

    @cached_property
    def _demand(self) -> list[Recording]:
        data = self.data
        return read_demand(data.arrivals, self.columns, self.slot_s, self.front_ends.count) if data.arrivals else []

    @cached_property
    def _prices(self) -> list[Recording]:
        data = self.data
        return read_prices(data.prices, self.columns, self.slot_s, self.centres.count) if data.prices else []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.front_ends.arrivals.mean:
            raise InvalidInput("front_ends.arrivals.range", "must reach above zero")
        return self
