"""Dual gradient methods: each slot's flows minimise a Lagrangian, link by link.

Chen, Ling and Giannakis, "Learn-and-adapt stochastic dual gradients for network resource allocation", 2018.
"""

from collections.abc import Sequence
from math import sqrt
from typing import Annotated

import numpy as np
from pydantic import Field

from mecbo._core.errors import InvalidInput
from mecbo._core.records import Suggestion
from mecbo._core.validation import NonNegative, Positive
from mecbo.saddle._arrays import HUGE, Saved, carry, named
from mecbo.saddle._options import DualOptions
from mecbo.saddle._routing.controller import Reading
from mecbo.saddle._routing.multipliers import GentleMultipliers
from mecbo.saddle._routing.network import Network
from mecbo.saddle._routing.problem import RoutingProblem
from mecbo.typing import Floats, Ints, Json

_LEARNING_STEP = 0.3  # in prices per slot's work
_QUEUE_SLOTS = 1.5


class Odg(GentleMultipliers):
    """Online dual gradient: minimises the Lagrangian with the last slot's costs, then λ ← [λ + μ·g]⁺."""

    options_type = DualOptions
    backlog_slots = 4.0

    def _decide(self, slot: int, context: Json, queues: Floats, pending: Sequence[Suggestion]) -> tuple[Floats, Json]:
        return self._minimise(self._newest.costs, self._multipliers(queues)), {}

    def _minimise(self, costs: Floats, multipliers: Floats) -> Floats:
        """Each link's best flow if it had no limit. A linear link gets infinity if it gains, and zero at a tie."""
        return np.fmax((costs[1] + self._network.rise(multipliers)) / (-2 * np.abs(costs[0])), 0)


class Sdg(Odg):
    """Stochastic dual gradient: as ODG, but it sees the slot's own costs first."""

    def check_context(self, context: Json) -> None:
        for field in ("costs", "arrivals"):
            if field not in context:
                cause = "is required: this controller sees the slot before it decides. auto, mosp and taosp do not"
                raise InvalidInput(f"context.{field}", cause)

    def _decide(self, slot: int, context: Json, queues: Floats, pending: Sequence[Suggestion]) -> tuple[Floats, Json]:
        return self._minimise(self._costs(slot, context["costs"]), self._multipliers(queues)), {}


class HeavyBallOptions(DualOptions):
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.5
    """β."""


class HeavyBall(Sdg):
    """SDG with momentum: λ ← [λ + μ·g + β·(λ − λ_before)]⁺."""

    options_type = HeavyBallOptions

    def _dual_step(self) -> float:
        # Momentum lengthens the steps by 1/(1 − β).
        return self.options.dual_step or super()._dual_step() * (1 - self.options.momentum)

    def _advance(self, virtual: Floats, unserved: Floats, slot: int) -> None:
        super()._advance(virtual, unserved + self.options.momentum * (virtual[0] - virtual[1]), slot)


class LaSdgOptions(DualOptions):
    learning_step: Positive | None = None
    """The learned multipliers' step η_t is this over √t."""
    bias: NonNegative | None = None
    """θ, the same for every node. Each queue settles near θ/μ."""


class _Learned(Saved):
    """λ̂. With a default η it is in units of the price scale, so that a wild first cost leaves no trace."""

    def __init__(self, nodes: int, start: float) -> None:
        self.multipliers = np.full(nodes, start)


class LaSdg(Sdg):
    """Learn-and-adapt SDG: decides at γ = λ̂ + μ·q − θ, and learns λ̂ ← [λ̂ + η_t·g(x(λ̂))]⁺ from a second minimisation."""

    options_type = LaSdgOptions
    backlog_slots = 16.0
    gain = 0.7

    def __init__(self, problem: RoutingProblem, options: LaSdgOptions, seed: int) -> None:
        if options.initial_multiplier and not options.learning_step:
            raise InvalidInput("controller.learning_step", "is required with initial_multiplier")
        super().__init__(problem, options, seed)
        self._parts["learned"] = self._learned = _Learned(len(problem.nodes), options.initial_multiplier)

    def _starting_queues(self) -> Floats:
        return np.zeros((1, self._network.size))

    def _advance(self, virtual: Floats, unserved: Floats, slot: int) -> None:
        pass

    def _unit(self) -> float:
        return 1.0 if self.options.learning_step else self._survey.price

    def _multipliers(self, queues: Floats) -> Floats:
        step, bias = self._dual_step(), self.options.bias
        if bias is None:
            bias = min(_QUEUE_SLOTS * step * self._survey.total_work / self._network.size, HUGE)
        return self._bounded(self._learned.multipliers * self._unit() + step * queues[0] - bias)

    def _learn(self, reading: Reading, memo: Json) -> None:
        network, survey, unit = self._network, self._survey, self._unit()
        learned = self._learned.multipliers
        unserved = network.inflow(np.minimum(self._minimise(reading.costs, learned * unit), reading.limits))
        unserved += reading.arrivals
        step = (self.options.learning_step or _LEARNING_STEP / survey.work) / sqrt(survey.count)
        self._learned.multipliers = self._bounded(unit * np.maximum(learned + step * unserved, 0))
        self._learned.multipliers /= unit

    def _carry(self, before: Network, nodes: Ints, links: Ints) -> None:
        self._learned.multipliers = carry(self._learned.multipliers, nodes, np.median(self._learned.multipliers))

    def status(self) -> Json:
        learned = named(self._network.nodes, self._learned.multipliers * self._unit())
        return super().status() | {"learned_multipliers": learned}
