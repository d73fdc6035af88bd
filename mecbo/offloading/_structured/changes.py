"""Names the abrupt changes that the filters found, once a few more slots have shown which part it was."""

import math

import numpy as np

from mecbo.offloading._structured.beliefs import Belief
from mecbo.offloading._structured.design import Design
from mecbo.offloading._structured.model import Model
from mecbo.offloading._structured.parts import bounded, softplus
from mecbo.typing import Floats, Json

_CONFIRM_AFTER = 8  # observations
_WARM_UP = 30  # before this, surprises are first lessons and not changes
_LEAST_FACTOR = 2.0
_DEVIATIONS = 2.0
_KEPT = 50
_MOST_AT_ONCE = 5
_NEWS_FOR = 50  # observations
_PARTS = {
    "network": ("Every task", ()),
    "station": ("Computing at station {station}", ("station",)),
    "device": ("Computing on device {device}", ("device",)),
    "link": ("The link from {device} to {station}", ("device", "station")),
}


class Changes:
    def __init__(self) -> None:
        self.found: list[Json] = []
        self._open: Json | None = None  # the slot of an unconfirmed change, and the levels before it
        self._found_at = -_NEWS_FOR

    def note(self, model: Model, slot: int, before: Belief | None) -> None:
        """After each observation. `before` is what `Model.learn` returned."""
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
    shared, own = design.shared, design.own
    (mean, own_mean), (covariance, own_covariance) = (
        [part[0] for part in pair] for pair in (belief.means(), belief.covariances())
    )
    variance = np.diagonal(covariance)
    rate = softplus(bounded(mean[shared.quality] + own_mean[:, own.link] + own_mean[:, own.link_second] - 1))
    return {
        "network": np.array([mean[[shared.level]], [0.0]]),
        "station": np.array([mean[shared.station_server] + mean[shared.disturbance], variance[shared.disturbance]]),
        "device": np.array([own_mean[:, own.local], own_covariance[:, own.local, own.local]]),
        "link": np.array([-np.log(rate), own.link_variance(own_covariance) * (np.expm1(-rate) / rate) ** 2]),
    }


def _compare(design: Design, was: dict[str, Floats], now: dict[str, Floats]) -> list[Json]:
    labels = {"device": design.space.devices, "station": design.space.targets[1:]}
    found = []
    for part, (level, variance) in now.items():
        subject, axes = _PARTS[part]
        moved = level - was[part][0]
        least = np.maximum(_DEVIATIONS * np.sqrt(np.maximum(variance + was[part][1], 0)), math.log(_LEAST_FACTOR))
        for index in np.argwhere(np.abs(moved) > least):
            names = {axis: labels[axis][i] for axis, i in zip(axes, index, strict=False)}
            factor = float(np.exp(bounded(moved[tuple(index)])))
            size = f"{factor:,.1f} times dearer" if factor > 1 else f"{1 / factor:,.1f} times cheaper"
            message = f"{subject.format(**names)} became about {size}."
            found.append({"part": part, **names, "factor": factor, "message": message})
    return sorted(found, key=lambda change: abs(math.log(change["factor"])))[-_MOST_AT_ONCE:]
