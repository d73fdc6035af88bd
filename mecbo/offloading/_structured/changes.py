"""Names the abrupt changes that the filters found, once a few more slots have shown which part it was."""

import math

import numpy as np

from mecbo._bayes.blocks import Belief
from mecbo.offloading._space import Space
from mecbo.offloading._structured.design import Design
from mecbo.offloading._structured.measurement import bounded, softplus
from mecbo.offloading._structured.model import Model
from mecbo.typing import Floats, Json

_CONFIRM_AFTER = 8  # observations
_WARM_UP = 30  # before this, surprises are first lessons and not changes
_LEAST_FACTOR = 2.0
_DEVIATIONS = 2.0
_KEPT = 50
_MOST_AT_ONCE = 5
_NEWS_FOR = 50  # observations
_PARTS = {
    "network": "Every task",
    "station": "Computing at station {station}",
    "device": "Computing on device {device}",
    "link": "The link from {device} to {station}",
}


class Changes:
    def __init__(self) -> None:
        self.found: list[Json] = []
        self._open: Json | None = None  # the slot of an unconfirmed change, and the levels before it
        self._found_at = -_NEWS_FOR

    def note(self, model: Model, slot: int, before: Belief | None) -> None:
        """After each observation. `before` is the belief until then, if the filters found an abrupt change."""
        if self._open is None:
            if before is not None and model.readings > _WARM_UP:
                self._open = {
                    "slot": slot,
                    "due": model.readings + _CONFIRM_AFTER,
                    "was": _levels(model.design, before),
                }
        elif model.readings >= self._open["due"]:
            now = _levels(model.design, model.forecast(model.filters.leading, None))
            if found := _compare(model.design, self._open["was"], now):
                self.found = (self.found + [{"slot": self._open["slot"], **each} for each in found])[-_KEPT:]
                self._found_at = model.readings
            self._open = None

    def abandon(self) -> None:
        self._open = None

    def news(self, model: Model) -> Json | None:
        return self.found[-1] if model.readings - self._found_at < _NEWS_FOR else None

    def save(self) -> Json:
        return {"found": self.found, "open": self._open, "found_at": self._found_at}

    def load(self, state: Json) -> None:
        self.found, self._open, self._found_at = state["found"], state["open"], state["found_at"]


def _levels(design: Design, belief: Belief) -> dict[str, Floats]:
    """The log cost of each part that can jump, stacked on its variance."""
    parameters, mean, variance = design.parameters, belief.mean[0], belief.covariance[0, belief.diagonal]
    server, disturbance = (
        parameters.of_station + each for each in (parameters.station.server, parameters.station.disturbance)
    )
    local = parameters.of_device + parameters.device.local
    rate = softplus(bounded(mean[parameters.shared.quality] + parameters.link_quality(belief, 0) - 1))
    return {
        "network": np.array([mean[[parameters.shared.level]], [0.0]]),
        "station": np.array([mean[server] + mean[disturbance], variance[disturbance]]),
        "device": np.array([mean[local], variance[local]]),
        "link": np.array([-np.log(rate), parameters.link_variance(belief) * (np.expm1(-rate) / rate) ** 2])
        * parameters.remote,
    }


def _names(space: Space, part: str, index: int) -> dict[str, str]:
    if part == "link":
        return {"device": space.devices[space.links.device[index]], "station": space.targets[space.links.target[index]]}
    return {} if part == "network" else {part: space.devices[index] if part == "device" else space.targets[index + 1]}


def _compare(design: Design, was: dict[str, Floats], now: dict[str, Floats]) -> list[Json]:
    found: list[Json] = []
    for part, (level, variance) in now.items():
        moved = level - was[part][0]
        least = np.maximum(_DEVIATIONS * np.sqrt(np.maximum(variance + was[part][1], 0)), math.log(_LEAST_FACTOR))
        for index in np.flatnonzero(np.abs(moved) > least).tolist():
            names = _names(design.space, part, index)
            factor = float(np.exp(bounded(moved[index])))
            size = f"{factor:,.1f} times dearer" if factor > 1 else f"{1 / factor:,.1f} times cheaper"
            message = f"{_PARTS[part].format(**names)} became about {size}."
            found.append({"part": part, **names, "factor": factor, "message": message})
    return sorted(found, key=lambda change: abs(math.log(change["factor"])))[-_MOST_AT_ONCE:]
