"""MOSP and TAOSP on a network: one gradient step a slot, before the slot's costs and arrivals are known.

N, E   nodes and links
x      (E,) flows
g      (N,) the work that a slot left unserved: A·x + arrivals
λ, μ   (N,) multipliers, and their step
L      the slot's Lagrangian, f(x) + λ·g(x)
P      the projection on the links' limits
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from mecbo._core.records import Suggestion
from mecbo.saddle._arrays import HUGE, TINY, StatePart, reindex
from mecbo.saddle._options import MospOptions, TaospOptions
from mecbo.saddle._routing.controller import ObservedSlot
from mecbo.saddle._routing.dual_gradient import QueueMultipliers, WarmStartedMultipliers
from mecbo.saddle._routing.problem import Network, RoutingProblem
from mecbo.typing import Floats, Ints, Json

STEEPEST = 2.0  # times the price scale
_SQUARES_MEMORY = 100


class PrimalDual(QueueMultipliers):
    """Steps from the last decision. While its feedback is out, the latest known costs stand in for its own."""

    @abstractmethod
    def _move(self, flow: Floats, queues: Floats) -> Floats:
        """What to take off the last flows."""

    def _decide(self, slot: int, context: Json, queues: Floats, pending: Sequence[Suggestion]) -> tuple[Floats, Json]:
        network, flow = self._network, self._latest.flow
        if self._latest.slot < 0:
            return network.limit * (self.options.start or 0), {}
        if pending and pending[-1].slot > self._latest.slot:
            flow = network.by_link(pending[-1].decision)
        return flow - self._move(flow, queues), {}

    def _gradient(self, costs: Floats, flow: Floats, multipliers: Floats) -> Floats:
        """∇L. With default steps it is cut off, so that one wild cost does not throw the flows far."""
        gradient = 2 * costs[0] * flow + costs[1] + self._network.rise(multipliers)
        bound = HUGE if self.options.primal_step else STEEPEST * self._scales.price
        return np.minimum(np.maximum(gradient, -bound), bound)

    def _inverse_steps(self, caution: Floats | float) -> Floats:
        """One over each link's default step: above its cost's curvature, and above the multipliers' push back."""
        return 3 * self._scales.typical_costs[0] + caution * self._dual_step() * self._network.crowding


class Mosp(PrimalDual):
    """`mosp`, the modified online saddle-point method: λ ← [λ + μ·g]⁺, then x ← P(x − α·(∇f + Aᵀλ)).

    Parameters: `MospOptions`: `primal_step` (α), `dual_step` (μ) and `restart_every`.
    Source: Chen, Ling and Giannakis (2017), "An online convex optimization approach to proactive network resource
    allocation".

    >>> from mecbo import Learner
    >>> cpu = {"id": "cpu", "from": "a", "to": None, "max": 10}
    >>> learner = Learner({"kind": "routing", "nodes": ["a"], "links": [cpu]}, "mosp", seed=1)
    >>> slot = {"costs": {"cpu": {"quadratic": 1}}, "arrivals": {"a": 4}}
    >>> for _ in range(100):
    ...     learner.observe(learner.suggest(), **slot)
    >>> round(learner.suggest().decision["cpu"], 1)
    4.0
    """

    options_type = MospOptions
    backlog_slots = 3.0

    def _advance(self, virtual: Floats, unserved: Floats, slot: int) -> None:
        super()._advance(virtual, unserved, slot)
        if self.options.restart_every and (slot + 1) % self.options.restart_every == 0:
            virtual[0] = 0

    def _move(self, flow: Floats, queues: Floats) -> Floats:
        gradient = self._gradient(self._latest.costs, flow, self._multipliers(queues))
        if self.options.primal_step:
            return self.options.primal_step * gradient
        return gradient / self._inverse_steps(0.5)


class _SquaredGradients(StatePart):
    """H − δ. With a default η it is in units of the price scale, and forgets."""

    def __init__(self, links: int) -> None:
        self.sums = np.zeros(links)


class Taosp(PrimalDual, WarmStartedMultipliers):
    """`taosp`, the thing-adaptive online saddle-point method.

        x ← P(x − η·∇L/√H), with H = δ + Σ(∇L)² per coordinate
        λ ← [(1 − μθ)·λ + μ·g]⁺

    Parameters: `TaospOptions`: `primal_step` (η), `dual_step` (μ), `regularisation` (θ) and `offset` (δ).
    Source: Chen, Ling, Shen and Giannakis (2018), "Heterogeneous online learning for 'thing-adaptive' fog computing
    in IoT", (11) to (14).

    >>> from mecbo import Learner
    >>> cpu = {"id": "cpu", "from": "a", "to": None, "max": 10}
    >>> learner = Learner({"kind": "routing", "nodes": ["a"], "links": [cpu]}, "taosp", seed=1)
    >>> slot = {"costs": {"cpu": {"quadratic": 1}}, "arrivals": {"a": 4}}
    >>> for _ in range(100):
    ...     learner.observe(learner.suggest(), **slot)
    >>> round(learner.suggest().decision["cpu"], 1)
    4.0
    """

    options_type = TaospOptions
    backlog_slots = 4.0

    def __init__(self, problem: RoutingProblem, options: TaospOptions, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._parts["squares"] = self._squares = _SquaredGradients(len(problem.links))

    def _advance(self, virtual: Floats, unserved: Floats, slot: int) -> None:
        kept = 1 - (self.options.dual_step or 0) * self.options.regularisation
        virtual[1] = virtual[0]
        np.maximum(kept * virtual[0] + unserved, 0, out=virtual[0])

    def _dual_step(self) -> float:
        """With no head start a small μ would build a long queue, so short primal steps must tame the swings."""
        return QueueMultipliers._dual_step(self) if self._default_step.from_gradients else super()._dual_step()

    def _earlier_multipliers(self, queues: Floats) -> Floats:
        """Unlike MOSP's, this method's step uses the multipliers from before the slot."""
        return self._bounded(self._dual_step() * queues[2])

    def _learn(self, observed: ObservedSlot, memo: Json) -> None:
        super()._learn(observed, memo)
        gradient = self._gradient(observed.costs, observed.flow, self._earlier_multipliers(self._queues.now))
        if self.options.primal_step:
            self._squares.sums = np.minimum(self._squares.sums + gradient**2, HUGE**2)
        else:
            rate = 1 / min(self._scales.count, _SQUARES_MEMORY)
            self._squares.sums = self._squares.sums * (1 - rate) + rate * (gradient / self._scales.price) ** 2

    def _move(self, flow: Floats, queues: Floats) -> Floats:
        options, scales = self.options, self._scales
        gradient = self._gradient(self._latest.costs, flow, self._earlier_multipliers(queues))
        if options.primal_step:
            # The sums hold this gradient already, unless its feedback is still out.
            squares = np.maximum(self._squares.sums, gradient**2)
            return options.primal_step * gradient / np.sqrt((options.offset or TINY**2) + squares)
        offset = options.offset / scales.price / scales.price if options.offset else 0.1
        return gradient / self._inverse_steps(10 * np.sqrt(offset + self._squares.sums))

    def _reindex(self, before: Network, nodes: Ints, links: Ints) -> None:
        self._squares.sums = reindex(self._squares.sums, links, np.median(self._squares.sums))
