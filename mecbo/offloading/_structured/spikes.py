"""Costs far above their prediction. The filter discounts them, so they are counted here: the mean is what is paid."""

import math

import numpy as np

from mecbo.offloading._space import Lineage, Space
from mecbo.offloading._structured.design import Tasks
from mecbo.offloading._structured.events import Events
from mecbo.offloading._structured.filters import Lesson
from mecbo.offloading._structured.hyperparameters import Hyperparameters
from mecbo.typing import Floats, Json

_LEAST_SIZE = 0.5  # in usual costs
_RUINOUS = 50.0  # a spike however unsure the prediction was, or Thompson sampling would keep paying for it
_UNSEEN_RATE = 2e-3
_SMOOTHING = 0.05


class Spikes:
    """A task's expected cost is its usual cost plus `usual` × `sizes.by_link`.

    `usual` is a typical task's cost, in the model's unit. `rates` has the chance of a spike.
    """

    def __init__(self, h: Hyperparameters, space: Space) -> None:
        self._h, self.sizes, self.rates = h, Events(h, space), Events(h, space)
        self.usual = 1.0

    def chance(self, tasks: Tasks, summed: bool) -> Floats:
        """(O,)"""
        rate = self.rates.by_target[tasks.target]
        return np.minimum(rate.sum(keepdims=True), 1) if summed else rate

    def observe(self, tasks: Tasks, cost: Floats, lesson: Lesson, sign: int) -> None:
        count = len(tasks.target)
        self.usual *= math.exp(_SMOOTHING * min(max(math.log(lesson.expected.sum() / count / self.usual), -3), 3))
        excess = sign * (cost - lesson.expected) / self.usual
        spiked = sign * np.log(cost / lesson.expected) > self._h.spike_threshold * lesson.deviation
        spiked = (spiked & (excess > _LEAST_SIZE)) | (excess > _RUINOUS)
        if not spiked.any():
            self.sizes.observe(tasks, None)
            self.rates.observe(tasks, None)
            return
        blame, known = spiked.astype(float), 1.0
        if len(cost) < count:
            # The odds that a target caused it are its tasks times its rate. Shared in just that proportion, the blame
            # would leave two targets that are always used together equal for ever; sharpened, it drives tasks off one,
            # and the slots that follow tell them apart.
            loads = np.bincount(tasks.target, minlength=len(self.rates.by_target))
            odds = loads * (self.rates.by_target + _UNSEEN_RATE)
            odds = (odds / odds.max()) ** self._h.blame
            blame, known = (odds / odds.sum())[tasks.target] / loads[tasks.target], 0.0
        self.sizes.observe(tasks, blame * excess, known * blame * excess)
        self.rates.observe(tasks, blame, known * blame)

    def fade(self, slots: int) -> None:
        self.sizes.fade(slots)
        self.rates.fade(slots)

    def inherit(self, old: "Spikes", lineage: Lineage) -> None:
        self.sizes.inherit(old.sizes, lineage)
        self.rates.inherit(old.rates, lineage)
        self.usual = old.usual

    def save(self) -> Json:
        return {"sizes": self.sizes.save(), "rates": self.rates.save(), "usual": self.usual}

    def load(self, state: Json) -> None:
        self.sizes.load(state["sizes"])
        self.rates.load(state["rates"])
        self.usual = state["usual"]
