"""The base of the papers' routing learners, whose multipliers are scaled queues."""

from typing import ClassVar

import numpy as np

from mecbo._records import Floats, Json
from mecbo.saddle._arrays import HUGE, TINY
from mecbo.saddle._routing._controller import RoutingController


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
