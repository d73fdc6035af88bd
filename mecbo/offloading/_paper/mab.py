"""The multi-armed bandit baseline (section V-B)."""

from collections.abc import Sequence

import numpy as np

from mecbo._core.records import Suggestion
from mecbo.offloading._lineage import Lineage
from mecbo.offloading._paper.bandit import Knobs, Outcome, TargetBandit, chance_of_play
from mecbo.offloading._paper.cube import Cube, knob_rows, knobs_in_use
from mecbo.offloading._paper.exp3 import Exp3
from mecbo.offloading._paper.options import MabOptions
from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._space import View
from mecbo.typing import Floats, Ints, Json


class Mab(TargetBandit):
    """Each knob is cut into levels and has an EXP3 agent of its own, which learns from the slots that used it."""

    options_type = MabOptions

    def __init__(self, problem: OffloadingProblem, options: MabOptions, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._grid = _grid(self._cube, options.levels)
        self._knobs = Exp3(~np.isnan(self._grid), options)

    def _choose_knobs(
        self, slot: int, view: View, target: Ints, pending: Sequence[Suggestion], rng: np.random.Generator
    ) -> Knobs:
        arm, chance = self._knobs.draw(rng)
        return Knobs(self._grid[np.arange(len(arm)), arm], chance)

    def _learn_knobs(self, outcome: Outcome) -> None:
        distance = np.abs(self._grid - self._cube.to_unit(outcome.values)[:, None])
        arm = np.where(knobs_in_use(outcome.target), np.nan_to_num(distance, nan=np.inf).argmin(axis=1), -1)
        self._knobs.update(arm, chance_of_play(outcome.notes, outcome.as_suggested), outcome.loss)

    def _carry_knobs(self, lineage: Lineage, old: Cube) -> None:
        """A level's weight is interpolated between the old levels: by value, or for a newcomer by place in range."""
        grid = _grid(self._cube, self.options.levels)
        origin, peer = (knob_rows(rows, lineage.old_devices) for rows in (lineage.device, lineage.peer))
        old_values, values = old.from_unit(self._grid.T).T, self._cube.from_unit(grid.T).T
        log_weights = np.zeros(grid.shape)
        for d, source in enumerate(peer):
            wanted, known = (values, old_values) if origin[d] >= 0 else (grid, self._grid)
            had = self._knobs.arms[source]
            log_weights[d] = np.interp(
                np.nan_to_num(wanted[d]), known[source, had], self._knobs.log_weights[source, had]
            )
        self._grid, self._knobs = grid, self._knobs.successor(~np.isnan(grid), log_weights, origin)

    def save(self) -> Json:
        return super().save() | {"knobs": self._knobs.save()}

    def load(self, state: Json) -> None:
        super().load(state)
        self._knobs.load(state["knobs"])

    def status(self) -> Json:
        likeliest = self._knobs.probabilities().argmax(axis=1)
        return self._status_with_knobs(self._cube.from_unit(self._grid[np.arange(len(likeliest)), likeliest]))


def _grid(cube: Cube, levels: int) -> Floats:
    """(2M, levels): each knob's arms in the unit cube, rising, and then NaN where it has fewer."""
    grid = np.where(cube.free[:, None], np.linspace(0, 1, levels), np.nan)
    grid[:, 0] = 0
    for d, given in cube.levels.items():
        if len(given) > 1:
            kept = given[np.linspace(0, len(given) - 1, min(levels, len(given))).round().astype(int)]
            grid[d] = np.nan
            grid[d, : len(kept)] = (kept - given[0]) / (given[-1] - given[0])
    return grid
