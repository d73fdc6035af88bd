"""A small world for the `convex` learners: the speeds of a processor's cores, under a curved limit on heat.

Speeds x cost Σ price_t·x². In the long run they must serve the work, arrivals_t − Σ x ≤ 0, and stay cool enough,
Σ heat·x² − heat_limit ≤ 0.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import count
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mecbo import InvalidInput
from mecbo.typing import Floats, Json
from mecbo.validation import Schema, quote
from mecbo_sim._worlds.base import Metric, Outcome, World, stream
from mecbo_sim._worlds.networks.common import (
    AgainstOptima,
    OfflinePlan,
    Period,
    Size,
    Violations,
    Wave,
    cvxpy,
    sine,
    solved,
)


class Core(Schema):
    price: Wave
    heat: Size
    top_speed: Size = 5.0


class MulticoreScenario(AgainstOptima):
    kind: Literal["multicore", "chip"]
    period: Period = 200.0
    arrivals: Wave
    heat_limit: Size
    cores: Annotated[list[Core], Field(min_length=1, max_length=1_000)]

    debt_metric: ClassVar[str] = "fit"
    usual_rule: ClassVar[tuple[str, str]] = "coolest", "Serves work as it arrives, at the speeds of least heat."

    def world(self, seed: int) -> World:
        return MulticoreWorld(self, seed)

    @property
    def metrics(self) -> tuple[Metric, ...]:
        return (
            Metric("cost", "Cost", "per slot"),
            Metric("backlog", "Backlog", "slots"),
            Metric("heat", "Heat", "% of limit"),
            Metric("fit", "Dynamic fit", "", "last"),
        )

    @property
    def dimensions(self) -> int:
        return len(self.cores)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.arrivals.mean:
            raise InvalidInput("arrivals.range", "must reach above zero")
        return self


class MulticoreWorld(World):
    def __init__(self, scenario: MulticoreScenario, seed: int) -> None:
        self.scenario, self.seed, self.slot = scenario, seed, -1
        self.heat, self.top = np.array([[core.heat, core.top_speed] for core in scenario.cores]).T
        self.owed, self._slots = Violations(2), self._draw()
        self.problem = {"kind": "convex", "lower": [0.0] * len(self.top), "upper": self.top.tolist(), "constraints": 2}

    def step(self) -> None:
        self.slot, (self.prices, self.arrivals) = self.slot + 1, next(self._slots)

    def play(self, decision: Json) -> Outcome:
        scenario, x = self.scenario, np.array(decision["x"])
        if not ((x >= 0) & (x <= self.top)).all():
            raise InvalidInput("decision.x", f"{quote(decision['x'])} is not permitted in slot {self.slot}")
        cost, heat = float(self.prices @ x**2), float(self.heat @ x**2)
        violations = np.array([self.arrivals - x.sum(), heat - scenario.heat_limit])
        self.owed.add(violations)
        feedback = {
            "cost": cost,
            "gradient": (2 * self.prices * x).tolist(),
            "constraints": violations.tolist(),
            "jacobian": [[-1.0] * len(x), (2 * self.heat * x).tolist()],
            "curvature": [[0.0] * len(x), (2 * self.heat).tolist()],
        }
        backlog, share = float(self.owed.queues[0]) / scenario.arrivals.mean, 100 * heat / scenario.heat_limit
        return Outcome(feedback, {"cost": cost, "backlog": backlog, "heat": share, "fit": self.owed.fit})

    def rule(self, name: str) -> Json:
        if name == "offline":
            x = self._offline.decision(self.slot)
        elif name == "per-slot":
            x = self._per_slot.solve(self.prices[None], self.arrivals)[0]
        else:
            x = self.arrivals / self.heat / (1 / self.heat).sum()
        return {"x": x.clip(0, self.top).tolist()}

    def _draw(self) -> Iterator[tuple[Floats, float]]:
        scenario, rng = self.scenario, stream(self.seed, "slots")
        phases = stream(self.seed, "phases").random(len(self.top) + 1)
        waves = [*(core.price for core in scenario.cores), scenario.arrivals]
        for slot in count():
            drawn = np.array(
                [wave.draw(rng, at) for wave, at in zip(waves, sine(slot, scenario.period, phases), strict=True)]
            )
            yield drawn[:-1], float(drawn[-1])

    @cached_property
    def _per_slot(self) -> "_Programme":
        return _Programme(self, 1)

    @cached_property
    def _offline(self) -> OfflinePlan:
        def solve(slots: list[tuple[Floats, float]]) -> Floats:
            prices, arrivals = zip(*slots, strict=True)
            return _Programme(self, len(slots)).solve(np.array(prices), sum(arrivals))

        return OfflinePlan(self._draw(), self.scenario.offline_slots, solve)


class _Programme:
    """The least cost over some slots, with both constraints summed over them."""

    def __init__(self, world: MulticoreWorld, slots: int) -> None:
        cp, shape = cvxpy(), (slots, len(world.top))
        self._x: Any = cp.Variable(shape, nonneg=True)
        self._prices, self._work = cp.Parameter(shape, nonneg=True), cp.Parameter()
        squares = cp.square(self._x)
        rules = [cp.sum(self._x) >= self._work, cp.sum(squares @ world.heat) <= slots * world.scenario.heat_limit]
        cost = cp.sum(cp.multiply(self._prices, squares))
        self._problem = cp.Problem(cp.Minimize(cost), [*rules, self._x <= np.tile(world.top, (slots, 1))])

    def solve(self, prices: Floats, work: float) -> Floats:
        self._prices.value, self._work.value = prices, work
        # Compiling for parameters pays only when the programme is solved again.
        if not solved(self._problem, ignore_dpp=len(prices) > 1):
            cause = (
                f"is too low: within it and their top speeds, the cores cannot serve {work / len(prices):.3g} a slot"
            )
            raise InvalidInput("heat_limit", cause)
        return self._x.value
