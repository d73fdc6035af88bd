"""A task's context as numbers that have no unit, in bounded memory."""

import math
from collections.abc import Iterator
from statistics import median
from typing import Any

import numpy as np

from mecbo.tasks._definition import MAX_FEATURES, MAX_TARGET_FEATURES
from mecbo.tasks._space import TaskSpace
from mecbo.tasks._thompson.bands import BANDS, lack_of_fit, tents
from mecbo.tasks._thompson.regression import DEVICE, WORD, Task
from mecbo.tasks._thompson.saved import Saved
from mecbo.typing import Json

FIXED = ("one", "size", "size alone", "work", "local", "load", "burst", "idle", "long idle")
_LOCAL, LOAD = FIXED.index("local"), FIXED.index("load")
SHAPES = ("linear", "bend", "step")

MOST_LINKS = 16_384
MOST_DEVICES, MOST_WORDS = 4096, 256
_WORDS_SEEN_ONCE = 1024
_MOST_NUMBERS = {"amount": 2, "task": MAX_FEATURES, "target": 2 * MAX_TARGET_FEATURES}
_FORGOTTEN_AFTER = 1000  # decisions without a number, after which another may take its place
_WINDOW = 24
_FEW, _MOST_BANDED = 2, 4
_FARTHEST = 4.0  # deviations
_FAR_AMOUNT = math.log(100)
_NO_WORDS = np.zeros(0, np.intp)


class Covariates(Saved):
    """`size` and `work` enter as logarithms, each relative to its first value.

    Any other number is standardised, on a log scale if it is skewed, by a frame that its first 24 values set. A frame
    is replaced only when values leave it, since a coefficient means nothing if its covariate's scale keeps moving.
    Up to four numbers of the task get bands as well: at once if it has just one or two numeric features, and else when
    the errors call for them.
    A word gets a row of coefficients when it is seen for the second time. The least recently seen device or word
    gives up its row to a new one.
    """

    saved = ("units", "far", "means", "numbers", "devices", "words", "seen_once")

    def __init__(self, space: TaskSpace) -> None:
        self.units: dict[str, float] = {}
        self.far: dict[str, list[float]] = {"size": [], "work": []}
        self.means: dict[str, float] = {}
        self.numbers: dict[str, dict[str, Json]] = {owner: {} for owner in _MOST_NUMBERS}
        self.devices: dict[str, int] = {}
        self.words: dict[str, int] = {}
        self.seen_once: dict[str, bool] = {}
        self.lay_out(space)

    def lay_out(self, space: TaskSpace) -> None:
        self._space, self.names = space, list(FIXED)
        self.framed: dict[str, list[str]] = {"task": [], "target": []}
        self._columns: dict[str, dict[str, tuple[int, list[Any]]]] = {"task": {}, "target": {}}
        for owner in self.framed:
            for name, number in self.numbers[owner].items():
                if frame := number["frame"]:
                    self._columns[owner][name] = len(self.names), frame
                    self.framed[owner].append(label := f"{owner} {frame}\n{name}")
                    self.names += [f"{shape} {label}" for shape in SHAPES]
        self.banded: list[str] = []
        self._bands: list[tuple[str, str, int, list[Any]]] = []
        for owner, name, number in self._of_the_task():
            if "errors" not in number:
                self._bands.append((owner, name, len(self.names), number["frame"]))
                self.banded.append(label := f"{owner} {number['frame']}\n{name}")
                self.names += [f"{band} {label}" for band in BANDS]
        self._blank = np.zeros((len(space.targets), len(self.names)))
        self._blank[:, 0], self._blank[:, _LOCAL] = 1, np.arange(len(space.targets)) == space.local

    def read(self, context: Json) -> Task:
        """What is not told, or not yet known, counts as usual."""
        covariates, words = self._blank.copy(), []
        if "size" in context or "work" in context:
            size = self._amount(context, "size")
            covariates[:, 1:4] = size, 0.0 if "work" in context else size, self._amount(context, "work")
        for name, value in context.get("features", {}).items():
            if isinstance(value, str | bool):
                if (row := self.words.get(f"{name}\n{value}")) is not None:
                    words.append(row)
            elif found := self._columns["task"].get(name):
                covariates[:, found[0] : found[0] + len(SHAPES)] = _shapes(value, *found[1])
        for target, numbers in context.get("targets", {}).items():
            for name, value in numbers.items():
                if (found := self._columns["target"].get(name)) and target in self._space.target_index:
                    row = self._space.target_index[target]
                    covariates[row, found[0] : found[0] + len(SHAPES)] = _shapes(value, *found[1])
        for owner, name, first, frame in self._bands:
            if (value := _told(context, owner, name)) is not None:
                covariates[:, first : first + len(BANDS)] = tents(_standardised(value, *frame))
        device = self.devices.get(context.get("device", ""), -1)
        return Task(covariates, device, np.array(sorted(words), np.intp) if words else _NO_WORDS)

    def note(self, context: Json, now: float) -> tuple[list[tuple[int, int]], bool]:
        """Take in a context. Returns the rows that were given anew, by group, and whether the columns have changed."""
        admitted, reframed, per_target = [], False, MOST_LINKS // len(self._space.targets)
        if (row := _touch(self.devices, context.get("device", ""), min(MOST_DEVICES, per_target))) is not None:
            admitted.append((DEVICE, row))
        for name in self.far:
            if context.get(name):
                self._note_amount(name, math.log(context[name]))
        for owner, name, value in _features(context):
            if not isinstance(value, str | bool):
                reframed |= self._note_number(owner, name, value, now)
            elif (word := f"{name}\n{value}") in self.words or self.seen_once.pop(word, False):
                if (row := _touch(self.words, word, min(MOST_WORDS, per_target))) is not None:
                    admitted.append((WORD, row))
            else:
                self.seen_once[word] = True
                if len(self.seen_once) > _WORDS_SEEN_ONCE:
                    del self.seen_once[next(iter(self.seen_once))]
        if reframed:
            self.lay_out(self._space)
        return admitted, reframed

    def note_error(self, context: Json, key: str, error: float, threshold: float) -> bool:
        """Take in a standardised error of one metric and target, the `key`. Returns whether the columns changed."""
        if len(self._bands) < _MOST_BANDED:
            for owner, name, number in self._of_the_task():
                if "errors" in number and (value := _told(context, owner, name)) is not None:
                    z = _standardised(value, *number["frame"])
                    if lack_of_fit(number["errors"], key, z, error) > threshold:
                        del number["errors"]
                        self.lay_out(self._space)
                        return True
        return False

    def forget_errors(self) -> None:
        for _, _, number in self._of_the_task():
            number.get("errors", {}).clear()

    def usual(self) -> Json:
        """The context of a usual task."""
        return {name: math.exp(mean) for name, mean in self.means.items()}

    def relative_amount(self, context: Json) -> float:
        """A task's work, or else its size, as a multiple of the usual one."""
        for name in ("work", "size"):
            if context.get(name) and name in self.means:
                return math.exp(min(max(math.log(context[name]) - self.means[name], -_FAR_AMOUNT), _FAR_AMOUNT))
        return 1.0

    def last_rows(self) -> list[tuple[int, int]]:
        return [(group, len(rows) - 1) for group, rows in ((DEVICE, self.devices), (WORD, self.words)) if rows]

    def shed(self) -> list[int]:
        """Forget the devices or words if more targets leave no room for their links. Returns those groups."""
        shed = []
        for group, rows in ((DEVICE, self.devices), (WORD, self.words)):
            if len(rows) * len(self._space.targets) > 2 * MOST_LINKS:
                rows.clear()
                shed.append(group)
        return shed

    def _of_the_task(self) -> list[tuple[str, str, Json]]:
        """The numbers that have a frame. One that has bands no longer keeps `errors`."""
        owners = "amount", "task"
        return [(owner, name, each) for owner in owners for name, each in self.numbers[owner].items() if each["frame"]]

    def _amount(self, context: Json, name: str) -> float:
        if name not in context or name not in self.units:
            return 0.0
        amount = math.log(context[name]) - self.units[name] if context[name] else -math.inf
        return min(max(amount, -1.5 * _FAR_AMOUNT), 1.5 * _FAR_AMOUNT)

    def _note_amount(self, name: str, logarithm: float) -> None:
        """The unit moves if ten values in a row are far from it, as when the first was freakish."""
        far, mean = self.far[name], self.means.get(name, logarithm)
        self.means[name] = mean + 0.02 * (logarithm - mean)
        if abs(logarithm - self.units.setdefault(name, logarithm)) < _FAR_AMOUNT:
            far.clear()
            return
        far.append(logarithm)
        if len(far) == 10:
            self.units[name] = median(far)
            far.clear()

    def _note_number(self, owner: str, name: str, value: float, now: float) -> bool:
        numbers, changed = self.numbers[owner], False
        if name not in numbers:
            if len(numbers) >= _MOST_NUMBERS[owner]:
                oldest = min(numbers, key=lambda each: numbers[each]["seen"])
                if now - numbers[oldest]["seen"] < (_FORGOTTEN_AFTER if numbers[oldest]["frame"] else _WINDOW):
                    return False
                changed = numbers.pop(oldest)["frame"] is not None
            numbers[name] = {"frame": None, "window": [], "errors": {}}
        number = numbers[name]
        number["seen"] = now
        number["window"].append(float(value))
        if len(number["window"]) < _WINDOW:
            return changed
        window, number["window"], old = sorted(number["window"]), [], number["frame"]
        if old is None or sum(abs(_standardised(each, *old)) >= _FARTHEST for each in window) > _WINDOW / 3:
            number["frame"] = _frame(window, old) or old
            if old is None and owner == "task" and len(numbers) <= _FEW and len(self._bands) < _MOST_BANDED:
                number.pop("errors", None)
        return changed or number["frame"] != old


def _features(context: Json) -> Iterator[tuple[str, str, Any]]:
    """In order of name, since a store may not keep the order of an object's keys."""
    for name in ("size", "work"):
        if name in context:
            yield "amount", name, context[name]
    for name, value in sorted(context.get("features", {}).items()):
        yield "task", name, value
    for _, numbers in sorted(context.get("targets", {}).items()):
        for name, value in sorted(numbers.items()):
            yield "target", name, value


def _told(context: Json, owner: str, name: str) -> float | None:
    value = context.get(name) if owner == "amount" else context.get("features", {}).get(name)
    return None if isinstance(value, str | bool) else value


def _touch(rows: dict[str, int], name: str, limit: int) -> int | None:
    """Make a name the most recently seen. Returns its row if it had none."""
    if name in rows:
        rows[name] = rows.pop(name)
        return None
    rows[name] = len(rows) if len(rows) < limit else rows.pop(next(iter(rows)))
    return rows[name]


def _frame(ordered: list[float], old: list[Any] | None) -> list[Any] | None:
    """A centre, a scale, and whether they are of the logarithm. None for a number that has not varied."""
    low, middle, high = ordered[2], median(ordered), ordered[-3]
    skewed = ordered[0] > 0 and high > 3 * low and high - middle > 1.5 * (middle - low)
    if skewed:
        low, high = math.log(low), math.log(high)
    elif low == high:
        low, high = ordered[0], ordered[-1]
    centre, scale = (low + high) / 2, (high - low) / 2.5
    if old and old[2] == skewed:  # span both, so that a number which climbs for ever is seldom framed again
        scale = max(scale, abs(centre - old[0]) / 2)
    return [centre, scale, skewed] if scale > 0 else None


def _standardised(value: float, centre: float, scale: float, logarithmic: bool) -> float:
    if logarithmic:
        value = math.log(value) if value > 0 else -math.inf
    return min(max((value - centre) / scale, -_FARTHEST), _FARTHEST)


def _shapes(value: float, *frame: Any) -> tuple[float, float, float]:
    """The standardised value z, a hyperbola and a sigmoid of it. None grows faster than z."""
    z = _standardised(value, *frame)
    return z, math.sqrt(1 + z * z) - 1.3, math.tanh(2 * z) - 0.5 * z
