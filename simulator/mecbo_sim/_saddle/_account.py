"""What a run owes its long-term constraints."""

import numpy as np

from mecbo.typing import Floats


class Account:
    """`queues` follow q ← [q + g]⁺, and `fit` is ‖[Σ g]⁺‖. Only the fit lets early slack pay for a later excess."""

    def __init__(self, constraints: int) -> None:
        self.queues, self._totals = np.zeros(constraints), np.zeros(constraints)

    def add(self, violations: Floats) -> None:
        self.queues = np.maximum(self.queues + violations, 0)
        self._totals += violations

    @property
    def fit(self) -> float:
        return float(np.linalg.norm(np.maximum(self._totals, 0)))
