"""The bank of extended Kalman filters: one for each regime, all fed the same costs, and averaged by their evidence."""

from typing import NamedTuple

import numpy as np

from mecbo._bayes.blocks import Belief
from mecbo.offloading._structured.design import Design, Rows, Tasks
from mecbo.offloading._structured.hyperparameters import Hyperparameters
from mecbo.offloading._structured.jumps import ChangeDetector, Explanation
from mecbo.offloading._structured.likelihood import Innovation, weigh
from mecbo.offloading._structured.measurement import (
    FADING,
    FIRST_NOISE,
    LOCAL_NOISE,
    METER_NOISE,
    RADIO_NOISE,
    SERVER_NOISE,
    Linearised,
)
from mecbo.offloading._structured.prior import column
from mecbo.offloading._structured.scale import BINARY_UNIT
from mecbo.typing import Floats, Ints, Json

LOG_PRIOR = np.log(column("weight")[:, 0])
_FURTHEST_BEHIND = 40.0  # in log weight, so that a network may change its ways
_RULED_OUT = 1e6
# A noise variance moves as if it rested on at least the first and at most the second number of observations.
_NOISE_MEMORY = 5.0, 100.0
_NOISE_RANGE = 5e-5, 2.7
_SPIKE_DENSITY = 0.25  # of a spike's logarithm
_RAREST = 0.12  # a binary cost is taken to vary at least as one with this chance does


class Lesson(NamedTuple):
    """What the leading regime made of an observation."""

    expected: Floats  # (O,), beforehand
    deviation: Floats  # (O,), of the logarithm
    before: Belief | None = None  # its belief until then, if the costs show an abrupt change


class Filters:
    def __init__(self, h: Hyperparameters, design: Design) -> None:
        self._h, self._design = h, design
        self.belief = design.parameters.prior(design.basis.binary)
        curves = design.shared_curves
        self.of_curves = self.belief.at(curves[:, :, None], curves[:, None])  # where their covariances are kept
        self._most = np.where(np.arange(len(LOG_PRIOR)) == h.without_regime, -_RULED_OUT, np.inf)
        self.log_weight = np.minimum(LOG_PRIOR - LOG_PRIOR.max(), self._most)
        self.noise = FIRST_NOISE + column("noise") ** 2 * np.isin(
            np.arange(5), [LOCAL_NOISE, RADIO_NOISE, SERVER_NOISE]
        )
        self._noise_evidence = np.full(self.noise.shape, _NOISE_MEMORY[0])
        self._detector = ChangeDetector(len(design.space.links.target), len(design.space.targets), h.station_change)

    @property
    def weights(self) -> Floats:
        weights = np.exp(self.log_weight)
        return weights / weights.sum()

    @property
    def leader(self) -> int:
        return int(self.log_weight.argmax())

    @property
    def leading(self) -> slice:
        """The leader, as a bank of one."""
        leader = self.leader
        return slice(leader, leader + 1)

    def learn(self, rows: Rows, cost: Floats, summed: bool, age: int, spikes: tuple[Floats, float]) -> Lesson:
        """Take in costs (O,) that were measured `age` slots ago. `spikes` is from `Spikes.chance`."""
        noise, sign, log_cost = self._aged_noise(age) if age else self.noise, self._design.sign, np.log(cost)
        fit = Linearised(self.belief, rows, noise, summed, sign)
        innovation, leader = weigh(fit, log_cost), self.leader
        lesson = Lesson(fit.cost[leader], np.sqrt(innovation.variance[leader]))
        spike = _SPIKE_DENSITY * spikes[0] * (cost > fit.cost + spikes[1] if sign > 0 else cost < fit.cost / 4)
        explained = self._detector.explain(fit, innovation, noise[:, FADING, None], spike)
        if explained is None:
            self._detector.clear(rows.tasks)
            self._score(fit, innovation, innovation.density)
            fit.condition(self.belief, *innovation.gaussian(innovation.density, fit.variance))
            return lesson

        self._score(fit, innovation, innovation.density + explained.passing + explained.change)
        if explained.device.any() or explained.target.any():
            if explained.device[self.leader].any() or explained.target[self.leader].any():
                lesson = lesson._replace(before=self.belief.forecast(self.leading, 1))
            self._reopen(explained, rows.tasks)
            fit = Linearised(self.belief, rows, noise, summed, sign)
            innovation = weigh(fit, log_cost)
        fit.condition(self.belief, *innovation.gaussian(innovation.density + explained.passing, fit.variance))
        return lesson

    def learn_mean(self, rows: Rows, cost: Floats, summed: bool) -> Lesson:
        """For binary costs, where the rarer value is no outlier. A quasi-likelihood step (Wedderburn, 1974).

        The residual is y/ŷ − 1, whose mean is zero where ŷ is the mean cost. Its variance follows from p(1 − p).
        """
        fit = Linearised(self.belief, rows, self.noise, summed, self._design.sign)
        tasks = len(rows.indices) if summed else 1
        p = np.clip(BINARY_UNIT * fit.cost / tasks - 1, _RAREST, 1 - _RAREST)
        residual, noise = cost / fit.cost - 1, tasks * p * (1 - p) / (BINARY_UNIT * fit.cost) ** 2
        total = fit.variance + noise
        self._reweigh(-0.5 * (residual**2 / total + np.log(total)))
        self.noise = np.zeros_like(self.noise)
        self.noise[:, METER_NOISE] = np.minimum(noise.mean(axis=1), 1)
        fit.condition(self.belief, residual, noise)
        return Lesson(fit.cost[self.leader], np.full(len(cost), np.inf))

    def expect_binary(self, rows: Rows) -> None:
        """Centre the prior on a chance of one half for each of these tasks."""
        covariance = self.belief.covariance.copy()
        for _ in range(2):  # the second step mends what linearising missed in the first
            fit = Linearised(self.belief, rows, self.noise, False, self._design.sign)
            fit.condition(self.belief, -np.log(fit.cost), np.full(fit.cost.shape, 1e-4))
            self.belief.covariance[:] = covariance

    def inherit(self, old: "Filters", source: Ints) -> None:
        self.belief.inherit(old.belief, source)
        self.log_weight, self.noise, self._noise_evidence = old.log_weight, old.noise, old._noise_evidence

    def save(self) -> Json:
        return {
            "belief": [self.belief.mean, self.belief.covariance],
            "log_weight": self.log_weight,
            "noise": [self.noise, self._noise_evidence],
            "changes": [self._detector.link, self._detector.target],
        }

    def load(self, state: Json) -> None:
        self.belief.mean[:], self.belief.covariance[:] = state["belief"]
        self.log_weight, (self.noise, self._noise_evidence) = state["log_weight"], state["noise"]
        self._detector.link[:], self._detector.target[:] = state["changes"]

    def _reweigh(self, log_density: Floats) -> None:
        """Dynamic model averaging (Raftery, Kárný and Ettler, 2010): w ← w^(1−α)·prior^α·p(y)."""
        log_weight = self.log_weight + self._h.forgetting * (LOG_PRIOR - self.log_weight) + log_density.sum(axis=1)
        self.log_weight = np.minimum(np.maximum(log_weight - log_weight.max(), -_FURTHEST_BEHIND), self._most)

    def _score(self, fit: Linearised, innovation: Innovation, density: Floats) -> None:
        """Reweigh the regimes, and take a step of Fisher scoring on the logarithm of each noise variance.

        With a source's share s of the innovation's variance S, the score is Σ s(r²/S − 1) and the information Σ s².
        """
        self._reweigh(np.log(density))
        share = fit.sources / innovation.variance[..., None]
        evidence = self._noise_evidence + (share * share).sum(axis=1) / 0.6
        self._noise_evidence = np.minimum(evidence, _NOISE_MEMORY[1] * density.shape[1])
        step = np.vecmat(innovation.excess / density, share) / self._noise_evidence
        noise = self.noise * np.exp(np.minimum(np.maximum(step, -0.5), 0.5))
        self.noise = np.minimum(np.maximum(noise, _NOISE_RANGE[0]), _NOISE_RANGE[1])

    def _reopen(self, explained: Explanation, tasks: Tasks) -> None:
        parameters, diagonal, known = self._design.parameters, self.belief.diagonal, tasks.link >= 0
        whole = np.r_[parameters.shared.level, parameters.of_station + parameters.station.disturbance]
        self.belief.covariance[:, diagonal[whole]] += explained.target
        self.belief.covariance[:, diagonal[parameters.of_link[tasks.link[known]]]] += explained.device[:, known]

    def _aged_noise(self, age: int) -> Floats:
        """Late feedback is about the network as it was, so the drift since then counts as noise."""
        noise = self.noise.copy()
        noise[:, FADING] += 2 * self._design.parameters.link.renewed(age)
        noise[:, [LOCAL_NOISE, METER_NOISE]] += np.minimum(self._h.drift * column("churn") * age, 1)
        return noise
