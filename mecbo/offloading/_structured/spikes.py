"""Costs far above their prediction. The filter discounts them, so they are counted here: the mean is what is paid."""

import math

import numpy as np

from mecbo._bayes.failures import Tails
from mecbo.offloading._space import Lineage, Space
from mecbo.offloading._structured.design import Tasks
from mecbo.offloading._structured.events import Events
from mecbo.offloading._structured.filters import Lesson
from mecbo.offloading._structured.hyperparameters import Hyperparameters
from mecbo.typing import Floats, Ints, Json

# In usual costs.
_LEAST_SIZE, _LEAST_SHORTFALL = 1.0, 0.5  # of a cost, and of a reward
_PLAIN = 4.0  # a smaller one may be noise, which the filter must be left to learn
_RUINOUS = 50.0  # a spike however unsure the prediction was, or Thompson sampling would keep paying for it
_UNSEEN_RATE = 1e-3
_MOST_SHARED = 32
_SMOOTHING = 0.05


class Spikes:
    """A task's expected cost is its usual cost plus `usual` × `sizes.by_link`.

    `usual` is a typical task's cost, in the model's unit. `rates` has the chance of a spike.
    """

    def __init__(self, h: Hyperparameters, space: Space) -> None:
        self._h, self.sizes, self.rates = h, Events(h, space), Events(h, space)
        self.usual = 1.0
        # The latest S spikes in totals: each target's tasks and blame (S, T), and their size and weight (S, 2).
        self._loads, self._blame = np.zeros((2, 0, len(space.targets)))
        self._amounts, self._in_totals = np.zeros((0, 2)), Tails(1)

    def chance(self, tasks: Tasks, summed: bool) -> tuple[Floats, float]:
        """That each observation is a spike, (O,); and the least excess that the filter may put down to one."""
        rate = self.rates.by_target[tasks.target]
        return np.minimum(rate.sum(keepdims=True), 1) if summed else rate, _PLAIN * self.usual

    def costs(self, rng: np.random.Generator | None = None) -> Floats | None:
        """What spikes add to the mean cost on each link, (L,), or None if there have been none.

        With `rng` it is a Thompson sample. Shared blame goes whole to a culprit drawn by it (the Gumbel-max trick), so
        tasks leave each suspect in turn, which tells them apart. After k spikes, a target's mean is scaled by
        Gamma(2k − 1)/2k, so one unlucky slot does not keep it unused, and its few tasks unrefuted.
        """
        if not self.sizes.any:
            return None
        if rng is None:
            return self.usual * self.sizes.by_link
        targets = self._blame.shape[1]
        culprit = (self._blame / rng.exponential(size=targets)).argmax(axis=1)
        size, count = (np.bincount(culprit, each, targets) - each @ self._blame for each in self._amounts.T)
        spikes = np.maximum(self.rates.totals + count, 1)
        scale = rng.standard_gamma(2 * spikes - 1) / (2 * spikes)
        return self.usual * self.sizes.by_link_with(size, scale)

    def observe(self, tasks: Tasks, cost: Floats, lesson: Lesson, sign: int) -> None:
        count = len(tasks.target)
        growth = math.exp(_SMOOTHING * min(max(math.log(lesson.expected.sum() / count / self.usual), -3), 3))
        self.usual *= growth
        self.sizes.rescale(1 / growth)  # a timeout costs the same whatever the other tasks do
        self._amounts[:, 0] /= growth
        excess = sign * (cost - lesson.expected) / self.usual
        spiked = sign * np.log(cost / lesson.expected) > self._h.spike_threshold * lesson.deviation
        spiked = (spiked & (excess > (_LEAST_SIZE if sign > 0 else _LEAST_SHORTFALL))) | (excess > _RUINOUS)
        is_own = len(cost) == count and spiked.any()
        self.sizes.observe(tasks, spiked * excess if is_own else None)
        self.rates.observe(tasks, spiked.astype(float) if is_own else None)
        if len(cost) < count and spiked[0]:
            self._keep(np.bincount(tasks.target, minlength=self._loads.shape[1]), float(excess[0]))
        if len(self._loads):
            self._share_blame()

    def fade(self, slots: int) -> None:
        self.sizes.fade(slots)
        self.rates.fade(slots)
        if len(self._loads):
            self._in_totals.fade(kept := math.exp(-slots / self._h.spike_memory))
            self._amounts *= kept

    def inherit(self, old: "Spikes", lineage: Lineage) -> None:
        """The blame for earlier spikes stays as it stands."""
        self.sizes.inherit(old.sizes, lineage)
        self.rates.inherit(old.rates, lineage)
        self.usual, self._in_totals = old.usual, old._in_totals

    def save(self) -> Json:
        shared = [self._loads, self._blame, self._amounts, self._in_totals.save()]
        return {"sizes": self.sizes.save(), "rates": self.rates.save(), "usual": self.usual, "shared": shared}

    def load(self, state: Json) -> None:
        self.sizes.load(state["sizes"])
        self.rates.load(state["rates"])
        self.usual, (self._loads, self._blame, self._amounts, in_totals) = state["usual"], state["shared"]
        self._in_totals.load(in_totals)

    def _keep(self, loads: Ints, excess: float) -> None:
        before = self._in_totals.total[0]
        self._in_totals.observe(0, excess)
        self._loads, self._blame, self._amounts = (
            np.vstack([old[1 - _MOST_SHARED :], new])
            for old, new in (
                (self._loads, loads),
                (self._blame, 0 * loads),
                (self._amounts, [self._in_totals.total[0] - before, 1]),
            )
        )

    def _share_blame(self) -> None:
        """A step of expectation–maximisation for a sum of Poisson rates (Shepp and Vardi, 1982).

        The odds that target t caused a spike are n_t·λ_t, and λ_t is its blame over its tasks. Raising λ to a power
        above 1 favours a single culprit. Quiet slots thus clear a target of the blame that it once had.
        """
        odds = self._loads * (self.rates.by_target + _UNSEEN_RATE) ** self._h.blame
        blame = odds / odds.sum(axis=1, keepdims=True)
        sizes, rates = self._amounts.T @ (blame - self._blame)
        self.sizes.amend(sizes)
        self.rates.amend(rates)
        self._blame = blame
