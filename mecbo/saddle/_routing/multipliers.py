"""The base of the papers' routing learners, whose multipliers are scaled queues."""

from typing import Any, ClassVar

import numpy as np

from mecbo.saddle._arrays import HUGE, TINY, Saved
from mecbo.saddle._routing.controller import Reading, RoutingController
from mecbo.saddle._routing.problem import RoutingProblem
from mecbo.typing import Floats, Json

_HEAD_START = 1.05


class QueueMultipliers(RoutingController):
    """λ ← [λ + μ·g]⁺, kept as λ = μ·u with a virtual queue u ← [u + g]⁺.

    A default μ can then follow the scales, and a wild cost leaves no trace in u. The ledger's rows
    are the backlog, u, and u one slot earlier.
    """

    backlog_slots: ClassVar[float]
    """The default μ lets u reach the optimal multipliers at about this many slots' arrivals."""

    def _dual_step(self) -> float:
        survey = self._survey
        return self.options.dual_step or min(max(survey.price_sum / survey.total_work / self.backlog_slots, TINY), HUGE)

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
        exact = self.options.dual_step and not self._survey.shortfall
        return np.minimum(multipliers, HUGE if exact else self._survey.ceiling)

    def status(self) -> Json:
        return super().status() | {"dual_step": self._dual_step()}


class _Pace(Saved):
    def __init__(self) -> None:
        self.step = 0.0
        self.from_gradients = False


class GentleMultipliers(QueueMultipliers):
    """For the methods that swing unless μ is under 1/response, where response is how flows answer a multiplier.

    So small a μ would take many slots' backlog to raise λ from zero, so by default λ starts at the survey's prices.
    When a default μ is revised, u is rescaled so that λ stays where it is.
    """

    gain: ClassVar[float] = 0.6
    """The default μ times the response."""

    def __init__(self, problem: RoutingProblem, options: Any, seed: int) -> None:
        self._pace = _Pace()
        super().__init__(problem, options, seed)
        self._parts["pace"] = self._pace

    def _dual_step(self) -> float:
        return self.options.dual_step or max(min(super()._dual_step(), self.gain / self._survey.response), TINY)

    def _learn(self, reading: Reading, memo: Json) -> None:
        pace = self._pace
        pace.from_gradients = reading.estimated
        # Prices inferred from gradients can be far too high to start from.
        if self.options.dual_step or reading.estimated or self._survey.count < 4 or not self._survey.reviews:
            return
        step = self._dual_step()
        if not pace.step:
            self._ledger.adjust(1.0, _HEAD_START * self._survey.prices / step)
        elif step != pace.step:
            self._ledger.adjust(pace.step / step)
        pace.step = step
