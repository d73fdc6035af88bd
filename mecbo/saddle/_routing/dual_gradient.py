"""Dual gradient methods: the multipliers ascend, and each slot's flows minimise a Lagrangian, link by link.

N, E   nodes and links
x      (E,) flows
g      (N,) the work that a slot left unserved: A·x + arrivals
λ, μ   (N,) multipliers, and their step
L      the slot's Lagrangian, f(x) + λ·g(x)
"""

from collections.abc import Sequence
from math import sqrt
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from mecbo._core.errors import InvalidInput
from mecbo._core.records import Suggestion
from mecbo._core.validation import NonNegative, Positive
from mecbo.saddle._arrays import HUGE, TINY, StatePart, named, reindex
from mecbo.saddle._options import DualOptions
from mecbo.saddle._routing.controller import ObservedSlot, RoutingController
from mecbo.saddle._routing.problem import Network, RoutingProblem
from mecbo.typing import Floats, Ints, Json

_HEAD_START = 1.05

_LEARNING_STEP = 0.3  # in prices per slot's work
_QUEUE_SLOTS = 1.5


class QueueMultipliers(RoutingController):
    """λ ← [λ + μ·g]⁺, kept as λ = μ·u with a virtual queue u ← [u + g]⁺.

    A default μ can then follow the scales, and a wild cost leaves no trace in u. The rows of `Queues`
    are the backlog, u, and u one slot earlier.
    """

    backlog_slots: ClassVar[float]
    """The default μ lets u reach the optimal multipliers at about this many slots' arrivals."""

    def _dual_step(self) -> float:
        scales = self._scales
        return self.options.dual_step or min(max(scales.price_sum / scales.total_work / self.backlog_slots, TINY), HUGE)

    def _starting_queues(self) -> Floats:
        queues = np.zeros((3, self._network.size))
        queues[1:] = min(self.options.initial_multiplier / self._dual_step(), HUGE)
        return queues

    def _advance(self, virtual: Floats, unserved: Floats, slot: int) -> None:
        virtual[1] = virtual[0]
        np.maximum(virtual[0] + unserved, 0, out=virtual[0])

    def _multipliers(self, queues: Floats) -> Floats:
        return self._bounded(self._dual_step() * queues[1])

    def _bounded(self, multipliers: Floats) -> Floats:
        """Given steps are followed to the letter, unless an overload would raise the multipliers for ever."""
        exact = self.options.dual_step and not self._scales.shortfall
        return np.minimum(multipliers, HUGE if exact else self._scales.ceiling)

    def status(self) -> Json:
        return super().status() | {"dual_step": self._dual_step()}


class _DefaultDualStep(StatePart):
    def __init__(self) -> None:
        self.step = 0.0
        self.from_gradients = False


class WarmStartedMultipliers(QueueMultipliers):
    """For the methods that swing unless μ is under 1/response, where response is how flows answer a multiplier.

    So small a μ would take many slots' backlog to raise λ from zero, so by default λ starts at `Scales.prices`.
    When a default μ is revised, u is rescaled so that λ stays where it is.
    """

    gain: ClassVar[float] = 0.6
    """The default μ times the response."""

    def __init__(self, problem: RoutingProblem, options: Any, seed: int) -> None:
        self._default_step = _DefaultDualStep()
        super().__init__(problem, options, seed)
        self._parts["pace"] = self._default_step

    def _dual_step(self) -> float:
        return self.options.dual_step or max(min(super()._dual_step(), self.gain / self._scales.response), TINY)

    def _learn(self, observed: ObservedSlot, memo: Json) -> None:
        default = self._default_step
        default.from_gradients = observed.estimated
        # Prices inferred from gradients can be far too high to start from.
        if self.options.dual_step or observed.estimated or self._scales.count < 4 or not self._scales.reviews:
            return
        step = self._dual_step()
        if not default.step:
            self._queues.adjust(1.0, _HEAD_START * self._scales.prices / step)
        elif step != default.step:
            self._queues.adjust(default.step / step)
        default.step = step


class Odg(WarmStartedMultipliers):
    """`odg`, the online dual gradient: x minimises the last slot's Lagrangian, then λ ← [λ + μ·g]⁺.

    Parameters: `DualOptions`, chiefly `dual_step` (μ). Source: the baseline in the paper of `Mosp`.

    >>> from mecbo import Learner
    >>> cpu = {"id": "cpu", "from": "a", "to": None, "max": 10}
    >>> learner = Learner({"kind": "routing", "nodes": ["a"], "links": [cpu]}, "odg", seed=1)
    >>> slot = {"costs": {"cpu": {"quadratic": 1}}, "arrivals": {"a": 4}}
    >>> for _ in range(100):
    ...     learner.observe(learner.suggest(), **slot)
    >>> round(learner.suggest().decision["cpu"], 1)
    4.0
    """

    options_type = DualOptions
    backlog_slots = 4.0

    def _decide(self, slot: int, context: Json, queues: Floats, pending: Sequence[Suggestion]) -> tuple[Floats, Json]:
        return self._minimise(self._latest.costs, self._multipliers(queues)), {}

    def _minimise(self, costs: Floats, multipliers: Floats) -> Floats:
        """Each link's best flow if it had no limit. A linear link gets infinity if it gains, and zero at a tie."""
        return np.fmax((costs[1] + self._network.rise(multipliers)) / (-2 * np.abs(costs[0])), 0)


class Sdg(Odg):
    """`sdg`, the stochastic dual gradient: x minimises this slot's Lagrangian, then λ ← [λ + μ·g]⁺.

    Parameters: `DualOptions`, chiefly `dual_step` (μ). Source: the baseline in the paper of `LaSdg`.

    >>> from mecbo import Learner
    >>> cpu = {"id": "cpu", "from": "a", "to": None, "max": 10}
    >>> learner = Learner({"kind": "routing", "nodes": ["a"], "links": [cpu]}, "sdg", seed=1)
    >>> slot = {"costs": {"cpu": {"quadratic": 1}}, "arrivals": {"a": 4}}
    >>> for _ in range(100):
    ...     learner.observe(learner.suggest(slot))
    >>> round(learner.suggest(slot).decision["cpu"], 1)
    4.0
    """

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
    """`heavy-ball`: SDG with momentum, λ ← [λ + μ·g + β·(λ − λ_before)]⁺.

    Parameters: `HeavyBallOptions`, chiefly `momentum` (β). Source: a baseline in the paper of `LaSdg`.

    >>> from mecbo import Learner
    >>> cpu = {"id": "cpu", "from": "a", "to": None, "max": 10}
    >>> learner = Learner({"kind": "routing", "nodes": ["a"], "links": [cpu]}, "heavy-ball", seed=1)
    >>> slot = {"costs": {"cpu": {"quadratic": 1}}, "arrivals": {"a": 4}}
    >>> for _ in range(100):
    ...     learner.observe(learner.suggest(slot))
    >>> round(learner.suggest(slot).decision["cpu"], 1)
    4.0
    """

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


class _LearnedMultipliers(StatePart):
    """λ̂. With a default η it is in units of the price scale, so that a wild first cost leaves no trace."""

    def __init__(self, nodes: int, start: float) -> None:
        self.multipliers = np.full(nodes, start)


class LaSdg(Sdg):
    """`la-sdg`: learn-and-adapt SDG, which learns the multipliers λ̂ apart from the backlog q.

        x minimises this slot's Lagrangian at γ = λ̂ + μ·q − θ
        λ̂ ← [λ̂ + η_t·g(x(λ̂))]⁺, from a second minimisation

    Parameters: `LaSdgOptions`: `dual_step` (μ), `learning_step` (η) and `bias` (θ).
    Source: Chen, Ling and Giannakis (2018), "Learn-and-adapt stochastic dual gradients for network resource
    allocation".

    >>> from mecbo import Learner
    >>> cpu = {"id": "cpu", "from": "a", "to": None, "max": 10}
    >>> learner = Learner({"kind": "routing", "nodes": ["a"], "links": [cpu]}, "la-sdg", seed=1)
    >>> slot = {"costs": {"cpu": {"quadratic": 1}}, "arrivals": {"a": 4}}
    >>> for _ in range(100):
    ...     learner.observe(learner.suggest(slot))
    >>> round(learner.suggest(slot).decision["cpu"], 1)
    4.0
    """

    options_type = LaSdgOptions
    backlog_slots = 16.0
    gain = 0.7

    def __init__(self, problem: RoutingProblem, options: LaSdgOptions, seed: int) -> None:
        if options.initial_multiplier and not options.learning_step:
            raise InvalidInput("controller.learning_step", "is required with initial_multiplier")
        super().__init__(problem, options, seed)
        self._parts["learned"] = self._learned = _LearnedMultipliers(len(problem.nodes), options.initial_multiplier)

    def _starting_queues(self) -> Floats:
        return np.zeros((1, self._network.size))

    def _advance(self, virtual: Floats, unserved: Floats, slot: int) -> None:
        pass

    def _unit(self) -> float:
        return 1.0 if self.options.learning_step else self._scales.price

    def _multipliers(self, queues: Floats) -> Floats:
        step, bias = self._dual_step(), self.options.bias
        if bias is None:
            bias = min(_QUEUE_SLOTS * step * self._scales.total_work / self._network.size, HUGE)
        return self._bounded(self._learned.multipliers * self._unit() + step * queues[0] - bias)

    def _learn(self, observed: ObservedSlot, memo: Json) -> None:
        network, scales, unit = self._network, self._scales, self._unit()
        learned = self._learned.multipliers
        unserved = network.inflow(np.minimum(self._minimise(observed.costs, learned * unit), observed.limits))
        unserved += observed.arrivals
        step = (self.options.learning_step or _LEARNING_STEP / scales.work) / sqrt(scales.count)
        self._learned.multipliers = self._bounded(unit * np.maximum(learned + step * unserved, 0))
        self._learned.multipliers /= unit

    def _reindex(self, before: Network, nodes: Ints, links: Ints) -> None:
        self._learned.multipliers = reindex(self._learned.multipliers, nodes, np.median(self._learned.multipliers))

    def status(self) -> Json:
        learned = named(self._network.nodes, self._learned.multipliers * self._unit())
        return super().status() | {"learned_multipliers": learned}
