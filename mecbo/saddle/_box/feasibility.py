"""Tells when no decision can meet the constraints."""

import numpy as np

from mecbo.saddle._arrays import Saved, finite
from mecbo.saddle._box.layout import Layout
from mecbo.typing import Floats

_MEMORY = 50
_PATIENCE = 20


class Feasibility(Saved):
    """Averages the tangent planes of λ·g over recent slots.

    A convex function lies above its tangents. So if the average is positive on the whole box,
    no fixed decision would have met the constraints of those slots.
    """

    def __init__(self, layout: Layout) -> None:
        self.height = 0.0  # at the box's lower corner
        self.slope = np.zeros(layout.shape)
        self.streak = 0

    def add(self, layout: Layout, x: Floats, height: float, slope: Floats) -> None:
        at_corner = float(finite(np.array([height - (slope * (x - layout.lower)).sum()]))[0])
        self.height += (at_corner - self.height) / _MEMORY
        self.slope = finite(self.slope + (slope - self.slope) / _MEMORY)
        lowest = self.height + (np.minimum(self.slope, 0) * layout.width).sum()
        self.streak = self.streak + 1 if height and lowest > 1e-9 * abs(self.height) else 0

    @property
    def impossible(self) -> bool:
        return self.streak >= _PATIENCE
