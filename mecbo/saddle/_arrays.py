"""Array helpers that the saddle-point learners share."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from mecbo.typing import Floats, Ints, Json

# Sums and quotients of numbers at the contract's limits are held under this, so that their squares stay finite.
HUGE = 1e150
TINY = 1 / HUGE


def finite(values: Floats) -> Floats:
    """`values` within ±HUGE. NaN, which only ∞ − ∞ or 0·∞ can bring, becomes zero."""
    held = np.minimum(np.maximum(values, -HUGE), HUGE)
    held[np.isnan(held)] = 0.0
    return held


def origins(old: Sequence[Hashable], new: Sequence[Hashable]) -> Ints:
    """Where each new name stood among the old ones, or -1."""
    index = {name: place for place, name in enumerate(old)}
    return np.array([index.get(name, -1) for name in new], np.intp)


def carry(values: Any, origin: Ints, fill: Any = 0, axis: int = -1) -> Any:
    """`values` rearranged along `axis` for a changed problem, with `fill` for the parts that are new."""
    moved = np.moveaxis(values, axis, -1)
    result = np.empty((*moved.shape[:-1], len(origin)), values.dtype)
    result[...] = fill
    result[..., origin >= 0] = moved[..., origin[origin >= 0]]
    return np.ascontiguousarray(np.moveaxis(result, -1, axis))


def totals(places: Ints, values: Floats, size: int) -> Floats:
    """The sum of the values at each place from 0 to `size` − 1."""
    return np.bincount(places, values, size).astype(float, copy=False)


def named(names: Sequence[str], values: Floats) -> Json:
    return dict(zip(names, values.tolist(), strict=True))


class Saved:
    """A part of a learner's state. Its public attributes are what it has learned."""

    def save(self) -> Json:
        return {name: _copy(value) for name, value in vars(self).items() if not name.startswith("_")}

    def load(self, state: Json) -> None:
        vars(self).update(_copy(state))


def _copy(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _copy(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_copy(item) for item in value]
    return value.copy() if isinstance(value, np.ndarray) else value
