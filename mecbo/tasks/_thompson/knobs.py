"""Basis functions of the knobs' settings, and the search for a good setting."""

import math
from collections.abc import Callable
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from mecbo.tasks._definition import Knob
from mecbo.tasks._problem import TasksProblem
from mecbo.tasks._thompson.saved import Saved
from mecbo.typing import Floats, Ints, Json

MOST_ENUMERATED = 4096  # pairs of a target and a setting
_MOST_PAIRS = 66
_CENTRE_SMOOTHING = 0.1
_RANDOM_STARTS, _ROUNDS = 32, 3
_STEPS = np.array([sign * 2**power for power in range(8) for sign in (-1, 1)])
MAIN, CURVE, BUMP, PAIR = range(4)
_NO_KNOBS = np.ones(1)


class Function(NamedTuple):
    name: str
    shape: int
    reach: float
    """How large an effect its knob may have on a logarithm: half the log of its range, within limits."""
    knob: int
    of: Callable[[Any], float]


class KnobBasis(Saved):
    """An ordered knob has a position u from −1 to 1, on a log scale if its values are positive. Its functions are u,
    u² and Gaussian bumps. A choice has an indicator for each value. Pairs of knobs have the products of these.

    A knob keeps its frame when its range changes a little, so that what was learned of it still holds.
    """

    saved = ("frames", "incumbents", "centre", "answers")

    def __init__(self, problem: TasksProblem, roughness: float) -> None:
        self.frames: dict[str, list[float]] = {}
        self._roughness = roughness
        self.lay_out(problem)
        self.incumbents: Ints = problem.space.middle.copy()
        """The setting last played on each target."""
        self.centre_on_middle()

    def centre_on_middle(self) -> None:
        self.centre, self.answers = self._candidates(self._space.middle)[1].mean(axis=0), 0
        """The running mean of φ over answered tasks."""

    def note_answer(self, basis: Floats) -> None:
        self.answers += 1
        if self._space.knobs:
            self.centre += _CENTRE_SMOOTHING * (basis - self.centre)

    def novelty(self, basis: Floats) -> Floats:
        """(M,), roughly the variance of each setting's effect beside the usual one's: the prior's, over 1 + answers/J.

        A lognormal's mean is exp(variance/2) times its median, and a dear setting delays the tasks behind it too. So
        this is charged, as a trust region that widens.
        """
        return np.square(basis - self.centre) @ np.square(self.deviations) / (1 + self.answers / len(self.centre))

    def lay_out(self, problem: TasksProblem) -> None:
        self._space = space = problem.space
        self.frames = {
            name: _frame(values, self.frames.get(name))
            for (name, knob), values in zip(problem.knobs.items(), space.values, strict=True)
            if knob.is_numeric
        }
        singles = [Function("one", MAIN, 0.0, -1, lambda value: 1.0)]
        for k, (name, knob) in enumerate(problem.knobs.items()):
            singles += _functions(
                k, name, knob, space.values[k], self.frames.get(name), 9 if len(space.knobs) < 4 else 5
            )
        pairs = sorted(
            (singles[i].shape + singles[j].shape, i, j)
            for i, j in combinations(range(1, len(singles)), 2)
            if singles[i].knob != singles[j].knob and singles[i].shape + singles[j].shape <= CURVE
        )[:_MOST_PAIRS]
        self._singles = singles
        self._first = np.array([*range(len(singles)), *(i for _, i, _ in pairs)])
        self._second = np.array([0] * len(singles) + [j for _, _, j in pairs])
        self.names = [each.name for each in singles]
        self.names += ["\n".join(sorted([singles[i].name, singles[j].name])) for _, i, j in pairs]
        self.shapes = [each.shape for each in singles] + [PAIR] * len(pairs)
        scale = {MAIN: 1.0, CURVE: 0.5}
        self.deviations = [
            self._roughness if each.shape == BUMP else each.reach * scale[each.shape] for each in singles
        ]
        self.deviations += [0.2 * math.sqrt(singles[i].reach * singles[j].reach) / (1 + order) for order, i, j in pairs]
        self._tables = [
            np.array([[each.of(value) for each in singles if each.knob == k] for value in values]).reshape(
                len(values), -1
            )
            for k, values in enumerate(space.values)
        ]
        self._index = [{value: i for i, value in enumerate(values)} for values in space.values]
        exists = np.hstack([space.exists, np.ones((len(space.targets), 1), bool)])[:, [each.knob for each in singles]]
        self.mask = None if exists.all() else (exists[:, self._first] & exists[:, self._second])[:, None, :]
        """(T, 1, J): the functions whose knobs exist on each target. None if all do."""
        self._grid = None
        if math.prod(space.sizes.tolist()) * len(space.targets) <= MOST_ENUMERATED or not space.knobs:
            self._grid = self._candidates(np.array(list(product(*map(range, space.sizes))), np.intp))

    def at(self, knobs: Json) -> Floats:
        """φ (J,) for any values, on the grid or off it. A knob that is absent adds nothing."""
        if len(self._singles) == 1:
            return _NO_KNOBS
        values = [knobs.get(name) for name in self._space.knobs] + [1]
        row = np.array([0.0 if (value := values[each.knob]) is None else each.of(value) for each in self._singles])
        return row[self._first] * row[self._second]

    def note(self, target: int, knobs: Json) -> None:
        for k, name in enumerate(self._space.knobs):
            self.incumbents[target, k] = self._index[k].get(knobs.get(name), self.incumbents[target, k])

    def search(
        self, score: Callable[[Floats], Floats], pinned: Json, rng: np.random.Generator
    ) -> tuple[Ints, Floats, Floats]:
        """Settings (M, K), their basis (M, J), and a charge (T, M) that is infinite where they are forbidden.

        `score` gives (2, T, M) for a basis. A small grid is taken whole. In a large one, each view climbs by
        coordinates from the settings last played and a few random ones.
        """
        if self._grid and not pinned:
            return self._grid
        if self._grid:
            return self._candidates(np.unique(self._pin(self._grid[0], pinned), axis=0))
        sizes = self._space.sizes
        drawn = rng.integers(sizes, size=(_RANDOM_STARTS, len(sizes)))
        known = np.array(sorted({*map(tuple, self.incumbents.tolist()), *map(tuple, self._space.middle.tolist())}))
        starts = np.vstack([known, drawn])
        for _ in range(_ROUNDS):
            settings, basis, barred = self._candidates(self._pin(starts, pinned))
            starts = np.vstack(
                [self._neighbours(settings[view.min(axis=0).argmin()]) for view in score(basis) + barred]
            )
        return self._candidates(self._pin(np.vstack([starts, known]), pinned))

    def _candidates(self, settings: Ints) -> tuple[Ints, Floats, Floats]:
        columns = [table[settings[:, k]] for k, table in enumerate(self._tables)]
        singles = np.hstack([np.ones((len(settings), 1)), *columns])
        basis = np.ascontiguousarray(singles[:, self._first] * singles[:, self._second])
        return settings, basis, np.where(self._space.permitted(settings), 0.0, np.inf)

    def _neighbours(self, setting: Ints) -> Ints:
        """The setting with one knob moved: to every value of a short list, and by powers of two along a long one."""
        moved = []
        for k, size in enumerate(self._space.sizes):
            values = np.arange(size) if size <= 32 else np.clip(setting[k] + _STEPS, 0, size - 1)
            moved.append(np.tile(setting, (len(values), 1)))
            moved[-1][:, k] = values
        return np.vstack(moved)

    def _pin(self, settings: Ints, pinned: Json) -> Ints:
        settings = settings.copy()
        for k, name in enumerate(self._space.knobs):
            if name in self.frames and name in pinned:
                settings[:, k] = np.abs(np.array(self._space.values[k]) - pinned[name]).argmin()
            elif pinned.get(name) in self._index[k]:
                settings[:, k] = self._index[k][pinned[name]]
        return settings


def _frame(values: list[Any], old: list[float] | None) -> list[float]:
    """The centre and half-width of a numeric knob, and 1 if they are of its logarithm."""
    low, high = values[0], values[-1]
    if old and (low > 0 or not old[2]):
        first, last = _position(low, old), _position(high, old)
        if max(-first, last) <= 2.5 and (last - first >= 0.3 or low == high):
            return old
    # Evenly spaced values that come near zero would crowd together on a log scale.
    logarithmic = low > 0 and (high < 30 * low or values[len(values) // 2] < high / 4)
    low, high = (math.log(low), math.log(high)) if logarithmic else (low, high)
    return [(low + high) / 2, (high - low) / 2 or 1.0, float(logarithmic)]


def _position(value: float, frame: list[float]) -> float:
    centre, half, logarithmic = frame
    scaled = (math.log(value) if value > 0 else -math.inf) if logarithmic else value
    return min(max((scaled - centre) / half, -3.0), 3.0)


def _functions(
    k: int, name: str, knob: Knob, values: list[Any], frame: list[float] | None, bumps: int
) -> list[Function]:
    if knob.choices:
        return [Function(f"{name}\nis {each!r}", MAIN, 0.7, k, _indicator(each)) for each in values]
    ranks = {value: 2 * i / max(len(values) - 1, 1) - 1 for i, value in enumerate(values)}

    def position(value: Any) -> float:
        return _position(value, frame) if frame else ranks.get(value, 0.0)

    def bump(centre: float, width: float) -> Callable[[Any], float]:
        return lambda value: math.exp(-0.5 * ((position(value) - centre) / width) ** 2)

    label, reach = f"{name}\n{frame or values}", min(max(frame[1], 0.6), 1.5) if frame and frame[2] else 0.8
    functions = [
        Function(f"{label} u", MAIN, reach, k, position),
        Function(f"{label} u²", CURVE, reach, k, lambda value: position(value) ** 2 - 0.4),
    ]
    if len(values) > 3:
        spacing = 2 / ((bumps if len(values) > 5 else 5) - 1)
        for i in range(round(position(values[0]) / spacing), round(position(values[-1]) / spacing) + 1):
            functions.append(Function(f"{label} {i} by {spacing}", BUMP, reach, k, bump(i * spacing, 0.7 * spacing)))
    return functions


def _indicator(choice: Any) -> Callable[[Any], float]:
    return lambda value: float(value == choice)
