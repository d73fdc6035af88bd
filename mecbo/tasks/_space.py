"""A tasks problem as arrays, for controllers.

Shapes: T targets, K knobs, M settings. A setting is a row of K indices, one into each knob's `values`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mecbo._core.errors import InvalidInput
from mecbo.tasks._definition import LOCAL, Knob, PartialDecision, Target
from mecbo.typing import Ints, Json, Mask

SPAN_POINTS = 41
_MOST_SEARCH_STEPS = 20_000


class TaskSpace:
    """Translates between names in JSON and rows in arrays.

    `values[k]` lists knob k's values, in order if they have one. A span is cut into 41 of them.
    `exists[n, k]` says whether target n has knob k. `usable[n]` is false if all that it could do is forbidden.
    `middle[n]` is a permitted setting there, as near the middle of each knob as the search finds.
    """

    def __init__(self, targets: Sequence[Target], knobs: Mapping[str, Knob], forbid: Sequence[PartialDecision]) -> None:
        self.targets = [target.id for target in targets]
        self.target_index = {name: n for n, name in enumerate(self.targets)}
        self.local = self.target_index.get(LOCAL, -1)
        self.capacity = np.array([target.capacity or np.inf for target in targets], float)
        self.knobs = list(knobs)
        self.values = [_values(knob) for knob in knobs.values()]
        self.sizes = np.array([len(values) for values in self.values], np.intp)
        exists = [[not knob.targets or name in knob.targets for knob in knobs.values()] for name in self.targets]
        self.exists: Mask = np.array(exists, bool)
        self._forbidden = [rule for each in forbid if (rule := self._as_rule(each))]
        self._steps_left = _MOST_SEARCH_STEPS
        middles = self._middles()
        self.usable: Mask = np.array([each is not None for each in middles])
        self.middle: Ints = np.array([each or [0] * len(knobs) for each in middles], np.intp)

    def permitted(self, settings: Ints) -> Mask:
        """For each target and setting (T, M), whether it is not forbidden."""
        permitted = np.ones((len(self.targets), len(settings)), bool)
        for where, wanted in self._forbidden:
            permitted[np.ix_(where, (settings[:, list(wanted)] == list(wanted.values())).all(axis=1))] = False
        return permitted

    def decision(self, target: int, setting: Sequence[int] | Ints) -> Json:
        """The decision as JSON, without the knobs that the target lacks."""
        knobs = {name: self.values[k][setting[k]] for k, name in enumerate(self.knobs) if self.exists[target, k]}
        return {"target": self.targets[target], "knobs": knobs}

    def _as_rule(self, forbidden: PartialDecision) -> tuple[Mask, dict[int, int]] | None:
        """The targets where it can match, and the index that it names for each of its knobs."""
        wanted = {}
        for name, value in forbidden.get("knobs", {}).items():
            k = self.knobs.index(name)
            if value not in self.values[k]:  # a point of a span that is never suggested anyway
                return None
            wanted[k] = self.values[k].index(value)
        where = np.array([forbidden.get("target", name) == name for name in self.targets])
        return where & self.exists[:, list(wanted)].all(axis=1), wanted

    def _middles(self) -> list[list[int] | None]:
        found: dict[tuple[int, ...], list[int] | None] = {}
        applying = [
            tuple(i for i, (where, _) in enumerate(self._forbidden) if where[n]) for n in self.target_index.values()
        ]
        for rules in applying:
            if rules not in found:
                found[rules] = self._complete([], [self._forbidden[i][1] for i in rules])
        return [found[rules] for rules in applying]

    def _complete(self, begun: list[int], rules: list[dict[int, int]]) -> list[int] | None:
        """Backtracking search. `rules` are those that the knobs set so far have not yet escaped."""
        k = len(begun)
        if any(max(rule, default=-1) < k for rule in rules):
            return None
        if not rules:
            return begun + [(size - 1) // 2 for size in self.sizes[k:].tolist()]
        named, size = {rule[k] for rule in rules if k in rule}, int(self.sizes[k])
        for index in sorted(range(size), key=lambda index: abs(2 * index - size + 1)):
            self._steps_left -= 1
            if self._steps_left < 0:
                raise InvalidInput("forbid", "is too tangled: no permitted setting could be found quickly")
            if setting := self._complete([*begun, index], [rule for rule in rules if rule.get(k, index) == index]):
                return setting
            if index not in named:  # no other value escapes more rules than this one did
                return None
        return None


def _values(knob: Knob) -> list[Any]:
    if knob.min is None or knob.max is None:
        return sorted(knob.listed) if knob.is_numeric else knob.listed
    spaced = np.geomspace if 0 < 10 * knob.min < knob.max else np.linspace
    inner = (float(f"{value:.12g}") for value in spaced(knob.min, knob.max, SPAN_POINTS)[1:-1])
    return sorted({knob.min, knob.max, *(value for value in inner if knob.min < value < knob.max)})
