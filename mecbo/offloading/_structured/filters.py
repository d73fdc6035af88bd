"""The bank of filters: one per regime, all fed the same costs, weighted by how well each predicted them."""

import numpy as np

from mecbo.offloading._structured.beliefs import Belief, Rows
from mecbo.offloading._structured.design import Design
from mecbo.offloading._structured.jumps import Explanation, Suspicions
from mecbo.offloading._structured.likelihood import Verdict, weigh
from mecbo.offloading._structured.parts import FADING, FIRST_NOISE, LOCAL_NOISE, METER_NOISE, Linearised
from mecbo.offloading._structured.regimes import REGIMES, column
from mecbo.typing import Floats, Ints, Json

_LOG_PRIOR = np.log(column("weight")[:, 0])
# Old evidence fades and no regime falls too far behind, so that a network may change its ways.
_FORGETTING = 0.002
_FURTHEST_BEHIND = 40.0
# A noise variance moves as if it rested on at least the first and at most the second number of observations.
_NOISE_MEMORY = 5.0, 100.0
_NOISE_RANGE = 5e-5, 2.7
# Stands in for the drift of everything but the links, in feedback that comes late.
_LATE_DRIFT = 2e-5 * column("churn")[:, 0]


class Filters:
    def __init__(self, design: Design) -> None:
        self.design = design
        self._own_process = design.own.process()
        self.belief = Belief.prior(design.shared.process(), self._own_process, len(design.space.devices))
        self.log_weight = _LOG_PRIOR - _LOG_PRIOR.max()
        self.noise = np.tile(FIRST_NOISE, (len(REGIMES), 1))
        self._noise_evidence = np.full(self.noise.shape, _NOISE_MEMORY[0])
        self._suspicions = Suspicions(*design.space.permitted.shape)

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
        return slice(self.leader, self.leader + 1)

    def learn(self, rows: Rows, target: Ints, log_cost: Floats, age: int) -> Belief | None:
        """Take in costs that were measured `age` slots ago. If they show a change, returns the belief before it."""
        noise = self._aged_noise(age) if age else self.noise
        fit = Linearised(self.belief.project(rows), target > 0, noise, rows.summed)
        verdict = weigh(fit, log_cost)
        explained = self._suspicions.explain(fit, verdict, noise[:, FADING, None], rows.devices, target)
        if explained is None:
            self._suspicions.clear(rows.devices, target)
            self._score(fit, verdict, verdict.density)
            fit.projection.update(fit.weights, *verdict.gaussian(verdict.density, fit.doubt))
            return None

        before = None
        self._score(fit, verdict, verdict.density + explained.fade + explained.change)
        if explained.device.any() or explained.target.any():
            if explained.device[self.leader].any() or explained.target[self.leader].any():
                before = self.belief.forecast(self.leading, 1)
            self._reopen(explained, rows.devices, target)
            fit = Linearised(self.belief.project(rows), target > 0, noise, rows.summed)
            verdict = weigh(fit, log_cost)
        fit.projection.update(fit.weights, *verdict.gaussian(verdict.density + explained.fade, fit.doubt))
        return before

    def inherit(self, old: "Filters", shared: Ints, own: Ints, device: Ints) -> None:
        self.belief.inherit(old.belief, shared, own, device)
        self.log_weight, self.noise, self._noise_evidence = old.log_weight, old.noise, old._noise_evidence

    def save(self) -> Json:
        return {
            "belief": [[block.mean, block.covariance] for block in self.belief.blocks],
            "log_weight": self.log_weight,
            "noise": [self.noise, self._noise_evidence],
            "suspicions": [self._suspicions.device, self._suspicions.target],
        }

    def load(self, state: Json) -> None:
        for block, (mean, covariance) in zip(self.belief.blocks, state["belief"], strict=True):
            block.mean[:], block.covariance[:] = mean, covariance
        self.log_weight, (self.noise, self._noise_evidence) = state["log_weight"], state["noise"]
        self._suspicions.device[:], self._suspicions.target[:] = state["suspicions"]

    def _score(self, fit: Linearised, verdict: Verdict, density: Floats) -> None:
        """Reweigh the regimes, and take a step of Fisher scoring on the logarithms of their noise variances."""
        log_weight = self.log_weight + _FORGETTING * (_LOG_PRIOR - self.log_weight) + np.log(density).sum(axis=1)
        self.log_weight = np.maximum(log_weight - log_weight.max(), -_FURTHEST_BEHIND)
        share = fit.sources / verdict.variance[..., None]
        evidence = self._noise_evidence + (share * share).sum(axis=1) / 0.6
        self._noise_evidence = np.minimum(evidence, _NOISE_MEMORY[1] * density.shape[1])
        step = np.vecmat(verdict.excess / density, share) / self._noise_evidence
        noise = self.noise * np.exp(np.minimum(np.maximum(step, -0.5), 0.5))
        self.noise = np.minimum(np.maximum(noise, _NOISE_RANGE[0]), _NOISE_RANGE[1])

    def _reopen(self, explained: Explanation, devices: Ints, target: Ints) -> None:
        shared, own = self.design.shared, self.design.own
        more, own_more = (np.zeros(mean.shape) for mean in self.belief.means())
        more[:, shared.level], more[:, shared.disturbance] = explained.target[:, 0], explained.target[:, 1:]
        own_more[:, devices, np.where(target > 0, own.link.start + target - 1, own.local)] = explained.device
        self.belief.widen(more, own_more)

    def _aged_noise(self, age: int) -> Floats:
        """Late feedback is about the network as it was, so the drift since then counts as noise."""
        process, own = self._own_process, self.design.own
        of_link = np.isin(process.rows, [pair[:1] for pair in own.pairs])
        renewed = -np.expm1(-process.rate[:, process.rows[of_link]] * age)
        noise = self.noise.copy()
        noise[:, FADING] += 2 * np.vecdot(process.covariance[:, of_link], renewed)
        noise[:, [LOCAL_NOISE, METER_NOISE]] += np.minimum(_LATE_DRIFT * age / 2, 1)[:, None]
        return noise
