"""MOSP and TAOSP on a network: one gradient step a slot, before the slot's costs and arrivals are known."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from mecbo._core.records import Suggestion
from mecbo.saddle._arrays import HUGE, TINY, Saved, carry
from mecbo.saddle._options import MospOptions, TaospOptions
from mecbo.saddle._routing.controller import Reading
from mecbo.saddle._routing.multipliers import GentleMultipliers, QueueMultipliers
from mecbo.saddle._routing.network import Network
from mecbo.saddle._routing.problem import RoutingProblem
from mecbo.typing import Floats, Ints, Json

_STEEPEST = 2.0  # times the price scale
_SQUARES_MEMORY = 100


class PrimalDual(QueueMultipliers):
    """Steps from the last decision. While its feedback is out, the newest known costs stand in for its own."""

    @abstractmethod
    def _move(self, flow: Floats, queues: Floats) -> Floats:
        """What to take off the last flows."""

    def _decide(self, slot: int, context: Json, queues: Floats, pending: Sequence[Suggestion]) -> tuple[Floats, Json]:
        network, flow = self._network, self._newest.flow
        if self._newest.slot < 0:
            return network.limit * (self.options.start or 0), {}
        if pending and pending[-1].slot > self._newest.slot:
            flow = network.by_link(pending[-1].decision)
        return flow - self._move(flow, queues), {}

    def _gradient(self, costs: Floats, flow: Floats, multipliers: Floats) -> Floats:
        """∇L. With default steps it is cut off, so that one wild cost does not throw the flows far."""
        gradient = 2 * costs[0] * flow + costs[1] + self._network.rise(multipliers)
        bound = HUGE if self.options.primal_step else _STEEPEST * self._survey.price
        return np.minimum(np.maximum(gradient, -bound), bound)

    def _stiffness(self, caution: Floats | float) -> Floats:
        """One over each link's default step: above its cost's curvature, and above the multipliers' push back."""
        return 3 * self._survey.typical_costs[0] + caution * self._dual_step() * self._network.crowding


class Mosp(PrimalDual):
    """The modified online saddle-point method: λ ← [λ + μ·g]⁺, then x ← P(x − α·(∇f + Aᵀλ)).

    Chen, Ling and Giannakis, "An online convex optimization approach to proactive network resource allocation", 2017.
    """

    options_type = MospOptions
    backlog_slots = 3.0

    def _advance(self, virtual: Floats, unserved: Floats, slot: int) -> None:
        super()._advance(virtual, unserved, slot)
        if self.options.restart_every and (slot + 1) % self.options.restart_every == 0:
            virtual[0] = 0

    def _move(self, flow: Floats, queues: Floats) -> Floats:
        gradient = self._gradient(self._newest.costs, flow, self._multipliers(queues))
        if self.options.primal_step:
            return self.options.primal_step * gradient
        return gradient / self._stiffness(0.5)


class _Squares(Saved):
    """H − δ. With a default η it is in units of the price scale, and forgets."""

    def __init__(self, links: int) -> None:
        self.sums = np.zeros(links)


class Taosp(PrimalDual, GentleMultipliers):
    """The thing-adaptive method: x ← P(x − η·∇L/√H) with H = δ + Σ(∇L)², and λ ← [(1 − μθ)·λ + μ·g]⁺.

    Chen, Ling, Shen and Giannakis, "Heterogeneous online learning for 'thing-adaptive' fog computing in IoT", 2018.
    """

    options_type = TaospOptions
    backlog_slots = 4.0

    def __init__(self, problem: RoutingProblem, options: TaospOptions, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._parts["squares"] = self._squares = _Squares(len(problem.links))

    def _advance(self, virtual: Floats, unserved: Floats, slot: int) -> None:
        kept = 1 - (self.options.dual_step or 0) * self.options.regularisation
        virtual[1] = virtual[0]
        np.maximum(kept * virtual[0] + unserved, 0, out=virtual[0])

    def _dual_step(self) -> float:
        """With no head start a gentle μ would build a long queue, so short primal steps must tame the swings."""
        return QueueMultipliers._dual_step(self) if self._pace.from_gradients else super()._dual_step()

    def _earlier_multipliers(self, queues: Floats) -> Floats:
        """Unlike MOSP's, this method's step uses the multipliers from before the slot."""
        return self._bounded(self._dual_step() * queues[2])

    def _learn(self, reading: Reading, memo: Json) -> None:
        super()._learn(reading, memo)
        gradient = self._gradient(reading.costs, reading.flow, self._earlier_multipliers(self._ledger.now))
        if self.options.primal_step:
            self._squares.sums = np.minimum(self._squares.sums + gradient**2, HUGE**2)
        else:
            rate = 1 / min(self._survey.count, _SQUARES_MEMORY)
            self._squares.sums = self._squares.sums * (1 - rate) + rate * (gradient / self._survey.price) ** 2

    def _move(self, flow: Floats, queues: Floats) -> Floats:
        options, survey = self.options, self._survey
        gradient = self._gradient(self._newest.costs, flow, self._earlier_multipliers(queues))
        if options.primal_step:
            # The sums hold this gradient already, unless its feedback is still out.
            squares = np.maximum(self._squares.sums, gradient**2)
            return options.primal_step * gradient / np.sqrt((options.offset or TINY**2) + squares)
        offset = options.offset / survey.price / survey.price if options.offset else 0.1
        return gradient / self._stiffness(10 * np.sqrt(offset + self._squares.sums))

    def _carry(self, before: Network, nodes: Ints, links: Ints) -> None:
        self._squares.sums = carry(self._squares.sums, links, np.median(self._squares.sums))
