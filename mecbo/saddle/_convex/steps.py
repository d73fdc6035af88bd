"""Default steps on a box, from the gradients and violations seen. An agent uses only its own and its neighbours'.

Gradients are measured per width of the box, so that the unit of each coordinate drops out.
"""

import numpy as np

from mecbo.saddle._arrays import HUGE, TINY, OutlierFilter, StatePart, finite, reindex
from mecbo.saddle._convex.agents import AgentGraph, FeedbackArrays, norm
from mecbo.typing import Floats, Ints, Json, Mask

_MEMORY = 30  # slots
_DUAL_GAIN = 0.2
_DUAL_SHARE = 0.3
_SLOWEST_AT = 10_000  # slots, after which the dual steps shrink no further
_SWINGS_KEPT = 1_000  # slots
_HIGHEST = 1e3  # times the multiplier that would balance the cost's gradient


class CostScale(StatePart):
    """How much each agent's cost changes across the box, or zero while that is not known."""

    def __init__(self, agents: int) -> None:
        self._outliers = OutlierFilter(agents)
        self.own = np.zeros(agents)
        self.shared = np.zeros(agents)

    def add(self, sample: FeedbackArrays, graph: AgentGraph) -> tuple[Floats, Mask]:
        """The clipped gradients, and the agents whose past was learned in the wrong unit."""
        sizes = finite(norm(sample.gradient * graph.width))
        factor, first_was_outlier = self._outliers.add(sizes)
        mistaken = first_was_outlier | ((self.shared == 0) & (sizes > 0))
        rate = np.maximum(1 / np.maximum(self._outliers.nonzero, 1), 0.01) * (sizes > 0)
        self.own = np.where(first_was_outlier, sizes, self.own + rate * (sizes * factor - self.own))
        # An agent with little cost of its own must still pass its neighbours' pull along.
        heard, trusted = np.zeros_like(sizes), self.shared * (self._outliers.nonzero != 1) * ~first_was_outlier
        np.maximum.at(heard, graph.ends.ravel(), trusted[graph.ends[::-1].ravel()])
        self.shared = np.maximum(self.own, 0.7 * heard)
        return sample.gradient * factor[:, None], mistaken

    def value(self) -> Floats:
        """With no cost at all, any unit will do."""
        return np.where(self.shared > 0, self.shared, 1.0)

    def change(self, agents: Ints) -> None:
        self._outliers.change(agents)
        self.own, self.shared = reindex(self.own, agents), reindex(self.shared, agents)

    def save(self) -> Json:
        return super().save() | {"outliers": self._outliers.save()}

    def load(self, state: Json) -> None:
        super().load({name: value for name, value in state.items() if name != "outliers"})
        self._outliers.load(state["outliers"])


class Multipliers(StatePart):
    """A family of multipliers, with the recent sizes of their constraints and of those constraints' gradients."""

    def __init__(self, shape: tuple[int, ...], start: float) -> None:
        self._start = start
        self.values = np.full(shape, start)
        self.totals = np.zeros(shape)
        self.size = np.zeros(shape)
        self.slope = np.zeros(shape)
        self.count = np.zeros(shape)
        self.sign = np.zeros(shape)
        self.swings = np.zeros(shape)

    def watch(self, violation: Floats, slope: Floats, measured: Mask | bool) -> None:
        self.totals = finite(self.totals + violation)
        self.count = self.count + measured
        self.swings = self.swings * (1 - 1 / _SWINGS_KEPT) + (self.sign * violation < 0)
        self.sign = np.where(violation == 0, self.sign, np.sign(violation))
        rate = measured / np.clip(self.count, 1, _MEMORY)
        # A constraint that is met, with no multiplier, says nothing of how fine the steps must be.
        felt = np.where(self.values > 0, np.abs(violation), np.maximum(violation, 0))
        self.size = self.size + rate * (felt - self.size)
        self.slope = np.maximum(self.slope * (1 - 3 * rate).clip(0), finite(slope))

    def default_step(self, violation: Floats, scale: Floats, response: Floats) -> Floats:
        """The smaller of two steps: one that the primal step can follow, and one that shrinks as 1/√t.

        `response` is how far a unit of multiplier moves the constraint in one primal step. The first step
        also shrinks while the constraint keeps changing sign, as it does when the pair circles the saddle point.
        """
        reach = self._balance(scale) + self.values
        size = np.maximum(self.size, np.abs(violation) / 5)
        shrinking = _DUAL_SHARE * reach / (size * np.sqrt(np.clip(self.count, 1, _SLOWEST_AT)) + TINY)
        return finite(np.fmin(_DUAL_GAIN / response / (1 + self.swings / 5), shrinking))

    def ascend(self, change: Floats, scale: Floats | None) -> None:
        """Add `change`, and stay under a ceiling if the cost's `scale` is given."""
        ceiling = HUGE if scale is None else np.minimum(_HIGHEST * self._balance(scale), HUGE)
        self.values = np.clip(self.values + finite(change), 0, ceiling)

    def _balance(self, scale: Floats) -> Floats:
        return finite(scale / (np.maximum(self.slope, self.size) + TINY))

    def change(self, origin: Ints, axis: int) -> None:
        self.values = reindex(self.values, origin, self._start, axis)
        for name in ("totals", "size", "slope", "count", "sign", "swings"):
            setattr(self, name, reindex(getattr(self, name), origin, 0, axis))
