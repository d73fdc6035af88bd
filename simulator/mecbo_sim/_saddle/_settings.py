"""The values that these worlds' scenario files share."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from mecbo.typing import Floats
from mecbo.validation import Schema


def _pair(given: object) -> object:
    return given if isinstance(given, list) else [given, given]


def _rising(ends: list[float]) -> list[float]:
    if ends[0] > ends[1]:
        raise ValueError(f"must give its lower end first: [{ends[1]:g}, {ends[0]:g}]")
    return ends


Size = Annotated[float, Field(ge=1e-15, le=1e15)]
Amount = Annotated[float, Field(ge=0, le=1e15)]
Period = Annotated[float, Field(ge=2, le=1e9)]
# The ends of a uniform draw, or one number for both.
Sizes = Annotated[list[Size], Field(min_length=2, max_length=2), BeforeValidator(_pair), AfterValidator(_rising)]
Amounts = Annotated[list[Amount], Field(min_length=2, max_length=2), BeforeValidator(_pair), AfterValidator(_rising)]


class Wave(Schema):
    """A uniform draw from `range` each slot, plus a sine whose amplitude is `swing`, cut off at zero."""

    range: Amounts = [0.0, 0.0]
    swing: Amount = 0.0

    @property
    def mean(self) -> float:
        return sum(self.range) / 2

    def draw(self, rng: np.random.Generator, sine: Floats) -> Floats:
        return np.maximum(rng.uniform(self.range[0], self.range[1], sine.shape) + self.swing * sine, 0)


def sine(slot: int, period: float, phases: Floats) -> Floats:
    """The papers count slots from 1."""
    return np.sin(2 * np.pi * ((slot + 1) / period + phases))
