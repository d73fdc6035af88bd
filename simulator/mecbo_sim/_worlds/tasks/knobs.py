"""What knobs do to a task, and the settings that are worth an informed policy's thought.

Shapes: C classes of task, T targets, M settings. An effect is the logarithms of four factors: on size, work, power
and accuracy.
"""

from math import log, log1p
from typing import Any

import numpy as np

from mecbo.tasks import TaskSpace
from mecbo.typing import Floats, Ints, Json
from mecbo_sim._worlds.tasks.settings import Knob

MOST_SETTINGS = 120


class Knobs:
    """Where a knob does not exist, a task runs as at its first value."""

    def __init__(self, knobs: dict[str, Knob], space: TaskSpace, classes: int) -> None:
        self._knobs, self._space = knobs, space
        self.hardness = np.linspace(-0.5, 0.5, classes).tolist() if classes > 1 else [0.0]
        tables = [
            np.array([[self._effect(k, value, hardness) for value in values] for hardness in self.hardness])
            for k, values in enumerate(space.values)
        ]
        self.settings: Ints = np.vstack([_worthwhile(tables, classes), np.unique(space.middle, axis=0)])
        effects = np.zeros((classes, len(space.targets), len(self.settings), 4))
        for k, table in enumerate(tables):
            effects += table[:, np.outer(space.exists[:, k], self.settings[:, k])]
        self.factors: Floats = np.exp(effects.transpose(0, 3, 1, 2)).copy()
        """Of each of `settings`, as (C, 4, T, M)."""

    def factors_of(self, decided: Json, task_class: int) -> list[float]:
        if not self._knobs:
            return [1.0] * 4
        space, hardness = self._space, self.hardness[task_class]
        effects = [
            self._effect(k, decided.get(name, space.values[k][0]), hardness) for k, name in enumerate(self._knobs)
        ]
        return np.exp(np.sum(effects, axis=0)).tolist()

    def _effect(self, k: int, value: Any, hardness: float) -> tuple[float, float, float, float]:
        knob, values = self._knobs[self._space.knobs[k]], self._space.values[k]
        if len(values) == 1:
            u = 0.5
        elif knob.choices:
            u = sorted(values).index(value) / (len(values) - 1)  # so the order in which they are listed tells nothing
        else:
            u = float(np.interp(value, values, range(len(values)))) / (len(values) - 1)
        detour = knob.bend * (u - knob.sweet_spot - knob.shift * hardness) ** 2
        loss = knob.loss * (1 + 2 * knob.dependence * hardness) * (u - knob.most_accurate) ** 2
        return (
            log(knob.size_ratio) * (u - 0.5),
            log(knob.work_ratio) * (u - 0.5) + detour,
            log(knob.power_ratio) * (u - 0.5),
            log1p(-min(loss, 0.99)),
        )


def _worthwhile(tables: list[Floats], classes: int) -> Ints:
    """Every setting if there are few. Otherwise the best for some class and some weighting of the four effects.

    Effects add over knobs, so that best is found knob by knob, and the grid is never enumerated.
    """
    sizes = [table.shape[1] for table in tables]
    if np.prod(sizes, dtype=float) <= MOST_SETTINGS:
        return np.array(list(np.ndindex(*sizes)), np.intp)
    mixes = [(size, 1 - size, power) for size in (0.02, 0.3, 0.7) for power in (0, 0.3, 0.8)]
    weights = np.array([(*mix, -worth) for mix in mixes for worth in np.geomspace(0.3, 300, 24)])
    best = np.stack([(table @ weights.T).argmin(axis=1).ravel() for table in tables], axis=1)
    found = np.unique(best, axis=0)
    return found[np.unique(np.linspace(0, len(found) - 1, MOST_SETTINGS * min(classes, 3)).astype(int))]
