"""The bandit convex optimisation baseline (section V-B), after Flaxman, Kalai and McMahan."""

from collections.abc import Sequence

import numpy as np

from mecbo._core.records import Suggestion
from mecbo.offloading._lineage import Lineage
from mecbo.offloading._paper.bandit import Knobs, Outcome, TargetBandit
from mecbo.offloading._paper.cube import Cube, knob_rows, knobs_in_use
from mecbo.offloading._paper.options import BcoOptions
from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._space import View
from mecbo.typing import Ints, Json

# An imposed or logged knob may lie far from the centre, and then counts as a probe of this many radii.
FURTHEST_PROBE = 2.0


class Bco(TargetBandit):
    """Gradient descent on one-point estimates: play y + δ·u for a random direction u, then y ← P(y − η·loss·u)."""

    options_type = BcoOptions

    def __init__(self, problem: OffloadingProblem, options: BcoOptions, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._centre = self._cube.free / 2

    def _choose_knobs(
        self, slot: int, view: View, target: Ints, pending: Sequence[Suggestion], rng: np.random.Generator
    ) -> Knobs:
        direction = rng.standard_normal(self._centre.size)
        direction /= np.sqrt(np.mean(direction**2))
        point = self._cube.dither(self._centre + self.options.radius * direction, rng)
        return Knobs(point, self._cube.from_unit(self._centre))

    def _learn_knobs(self, outcome: Outcome) -> None:
        # The direction is taken from what was played, around the centre of that slot.
        centre = np.where(np.isnan(outcome.notes), self._centre, self._cube.to_unit(outcome.notes))
        probe = (self._cube.to_unit(outcome.values) - centre) / self.options.radius
        direction = np.where(knobs_in_use(outcome.target), np.clip(probe, -FURTHEST_PROBE, FURTHEST_PROBE), 0)
        self._centre = np.clip(self._centre - self.options.step * outcome.loss * direction, 0, self._cube.free)

    def _carry_knobs(self, lineage: Lineage, old: Cube) -> None:
        origin, peer = (knob_rows(rows, lineage.old_devices) for rows in (lineage.device, lineage.peer))
        kept = self._cube.to_unit(old.from_unit(self._centre)[peer])
        self._centre = np.clip(np.where(origin >= 0, kept, self._centre[peer]), 0, self._cube.free)

    def save(self) -> Json:
        return super().save() | {"centre": self._centre.copy()}

    def load(self, state: Json) -> None:
        super().load(state)
        self._centre = state["centre"].copy()

    def status(self) -> Json:
        return self._status_with_knobs(self._cube.from_unit(self._cube.snap(self._centre)))
