"""The baselines that the paper compares with."""

from collections.abc import Sequence

import numpy as np

from mecbo._core.records import Observation, Proposal, Suggestion
from mecbo.offloading._controller import OffloadingController
from mecbo.offloading._paper.bandit import KnobChoice, ObservedSlot, TargetBandit, chance_of_play
from mecbo.offloading._paper.exp3 import Exp3
from mecbo.offloading._paper.options import BcoOptions, MabOptions
from mecbo.offloading._paper.scaling import UnitCube, knob_rows, knobs_in_use
from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._space import ContextArrays, Lineage
from mecbo.typing import Floats, Ints, Json

# An imposed or logged knob may lie far from the centre, and then counts as a probe of this many radii.
FURTHEST_PROBE = 2.0


class Mab(TargetBandit):
    """`mab`: each knob is cut into levels and has an `Exp3` agent of its own, taught by the slots that used it.

    Parameters: `MabOptions`, chiefly `levels`. Source: the benchmarks of Yan, Lu and Giannakis (2024).

    >>> from mecbo import Learner
    >>> cam = {"id": "cam", "power_w": {"max": 0.1}, "cpu_hz": {"max": 1e9}}
    >>> learner = Learner({"kind": "offloading", "stations": ["north"], "devices": [cam]}, "mab", seed=1)
    >>> for _ in range(40):
    ...     answer = learner.suggest()
    ...     learner.observe(answer, cost=1 if answer.decision["cam"]["target"] == "north" else 2)
    >>> learner.status()["devices"]["cam"]["targets"]["north"]["probability"] > 0.6
    True
    """

    options_type = MabOptions

    def __init__(self, problem: OffloadingProblem, options: MabOptions, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._grid = _grid(self._cube, options.levels)
        self._knobs = Exp3(~np.isnan(self._grid), options)

    def _choose_knobs(
        self, slot: int, known: ContextArrays, target: Ints, pending: Sequence[Suggestion], rng: np.random.Generator
    ) -> KnobChoice:
        arm, chance = self._knobs.draw(rng)
        return KnobChoice(self._grid[np.arange(len(arm)), arm], chance)

    def _learn_knobs(self, observed: ObservedSlot) -> None:
        distance = np.abs(self._grid - self._cube.to_unit(observed.values)[:, None])
        arm = np.where(knobs_in_use(observed.target), np.nan_to_num(distance, nan=np.inf).argmin(axis=1), -1)
        self._knobs.update(arm, chance_of_play(observed.notes, observed.as_suggested), observed.loss)

    def _reindex_knobs(self, lineage: Lineage, old: UnitCube) -> None:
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


def _grid(cube: UnitCube, levels: int) -> Floats:
    """(2M, levels): each knob's arms in the unit cube, rising, and then NaN where it has fewer."""
    grid = np.where(cube.free[:, None], np.linspace(0, 1, levels), np.nan)
    grid[:, 0] = 0
    for d, given in cube.levels.items():
        if len(given) > 1:
            kept = given[np.linspace(0, len(given) - 1, min(levels, len(given))).round().astype(int)]
            grid[d] = np.nan
            grid[d, : len(kept)] = (kept - given[0]) / (given[-1] - given[0])
    return grid


class Bco(TargetBandit):
    """`bco`: bandit convex optimisation of the knobs, by gradient descent on one-point estimates.

        play y + δ·u for a random direction u, then y ← P(y − η·loss·u), where P projects on the unit cube

    Parameters: `BcoOptions`, chiefly `radius` (δ) and `step` (η).
    Source: the benchmarks of Yan, Lu and Giannakis (2024).

    >>> from mecbo import Learner
    >>> cam = {"id": "cam", "power_w": {"max": 0.1}, "cpu_hz": {"max": 1e9}}
    >>> learner = Learner({"kind": "offloading", "stations": ["north"], "devices": [cam]}, "bco", seed=1)
    >>> for _ in range(40):
    ...     answer = learner.suggest()
    ...     learner.observe(answer, cost=1 if answer.decision["cam"]["target"] == "north" else 2)
    >>> learner.status()["devices"]["cam"]["targets"]["north"]["probability"] > 0.6
    True
    """

    options_type = BcoOptions

    def __init__(self, problem: OffloadingProblem, options: BcoOptions, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._centre = self._cube.free / 2

    def _choose_knobs(
        self, slot: int, known: ContextArrays, target: Ints, pending: Sequence[Suggestion], rng: np.random.Generator
    ) -> KnobChoice:
        direction = rng.standard_normal(self._centre.size)
        direction /= np.sqrt(np.mean(direction**2))
        point = self._cube.dither(self._centre + self.options.radius * direction, rng)
        return KnobChoice(point, self._cube.from_unit(self._centre))

    def _learn_knobs(self, observed: ObservedSlot) -> None:
        # The direction is taken from what was played, around the centre of that slot.
        centre = np.where(np.isnan(observed.notes), self._centre, self._cube.to_unit(observed.notes))
        probe = (self._cube.to_unit(observed.values) - centre) / self.options.radius
        direction = np.where(knobs_in_use(observed.target), np.clip(probe, -FURTHEST_PROBE, FURTHEST_PROBE), 0)
        self._centre = np.clip(self._centre - self.options.step * observed.loss * direction, 0, self._cube.free)

    def _reindex_knobs(self, lineage: Lineage, old: UnitCube) -> None:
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


class Random(OffloadingController):
    """`random`: a uniformly random target for each device, with both knobs at half their peaks. It learns nothing.

    It has no parameters. Source: the benchmarks of Yan, Lu and Giannakis (2024).

    >>> from mecbo import Learner
    >>> cam = {"id": "cam", "power_w": {"max": 0.1}, "cpu_hz": {"max": 1e9}}
    >>> learner = Learner({"kind": "offloading", "stations": ["north"], "devices": [cam]}, "random", seed=1)
    >>> learner.suggest().decision["cam"]["power_w"]
    0.05
    """

    def suggest(self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator) -> Proposal:
        space = self.space
        known = space.context_arrays(context)
        target = np.where(known.allowed, rng.random(known.allowed.shape), -1).argmax(axis=1)
        return Proposal(space.decision(known.active, target, space.power.high / 2, space.cpu.high / 2))

    def observe(self, observation: Observation) -> None:
        pass

    def save(self) -> Json:
        return {}

    def load(self, state: Json) -> None:
        pass
