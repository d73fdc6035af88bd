"""The model of a task's delay.

    delay = max(latency + upload + backlog, gate) + work × stretch

The logarithms of work, latency and upload are three parts of the regression, and a fourth adds to them all. Gate,
stretch and backlog come from the queues. The noise on log delay is Student-t, and the update is the iterated extended
Kalman filter (Bell and Cathey, 1993). Each target's discipline is chosen by its discounted log likelihood: dynamic
model selection (Raftery et al., 2010).
"""

import math
from statistics import median

import numpy as np

from mecbo._bayes.compiled import kernel
from mecbo._bayes.kalman import condition, dot, quadratic, student_t_log_density, student_t_noise
from mecbo.tasks._thompson.hyperparameters import Hyperparameters
from mecbo.tasks._thompson.measured import USUAL_RANGE, Forecast, Measured, learn_noise
from mecbo.tasks._thompson.priors import LATENCY, UPLOAD, WHOLE, WORK
from mecbo.tasks._thompson.queues import (
    BACKLOG,
    BUSY,
    CROWDING,
    DISCIPLINES,
    DOUBT,
    FREE,
    GATE,
    HOLDS,
    RADIO_RATE,
    STRETCH,
)
from mecbo.tasks._thompson.regression import Option, Regression, Tables, learn, moments
from mecbo.typing import Floats, Ints

_CHECKED_AT = (3, 9)  # after so many delays, the unit moves to their median if the first was freakish
_FAR = math.log(300)
_EVIDENCE_KEPT, _MOST_EVIDENCE = 0.995, 30.0
_HINDSIGHT_ERROR, _FORECAST_ERROR = 0.1, 0.3  # of a gate, as a share of it
_BACKLOG_ERROR = 0.3
_FIRST_EVIDENCE = np.where(DISCIPLINES[:, 0] == FREE, 0.0, -0.2 - 0.1 * np.log(DISCIPLINES[:, 1]))
_OFFSET_VARIANCE, _OFFSET_DRIFT, _LARGEST_OFFSET = 0.2, 0.002, 3.0
_FIRST_OFFSETS = np.tile([[0, 0], [_OFFSET_VARIANCE, 0], [0, _OFFSET_VARIANCE]], (len(DISCIPLINES), 1, 1))

Expected = tuple[float, float, float, float, float, float]
"""One option's latency, upload, mean work, median delay, and the deviations of log work and log delay."""
Reading = tuple[bool, float, Floats, float, float]
"""Whether a task was remote, the unit of delay, its target's noise, its log delay, and the noise's freedom."""


class DelayModel(Measured):
    saved = (*Measured.saved, "unit", "first", "evidence", "offsets", "radio_evidence")

    def __init__(self, hyperparameters: Hyperparameters) -> None:
        super().__init__(Regression(4), 3, hyperparameters.first_noise, hyperparameters)
        self.unit, self.first = 1.0, list[float]()
        self.evidence = np.zeros((0, len(DISCIPLINES)))
        self.offsets = np.zeros((0, *_FIRST_OFFSETS.shape))
        """For each target and discipline, a small filter of its own: what it would add to log work and log transfer
        (row 0), and the covariance of that. Else the leader, to which the regression is fitted, would lead for ever."""
        self.radio_evidence = -1.0
        """The log odds that a device sends one upload at a time."""

    def carry_over(self, old_targets: Ints) -> None:
        super().carry_over(old_targets)
        self.evidence = np.vstack([self.evidence, _FIRST_EVIDENCE])[old_targets]
        self.offsets = np.concatenate([self.offsets, _FIRST_OFFSETS[None]])[old_targets]

    def transfers(self, coefficients: Floats) -> Floats:
        """Each target's latency and upload at a middling setting."""
        return _transfers(coefficients, self.unit)

    def forecast(self, coefficients: Floats, basis: Floats, waits: Floats, local: int) -> tuple[Forecast, Floats]:
        """Each option's delay, and the delay that it would add to later tasks."""
        risks = self._h.queue_doubt, self._h.queue_margin
        mean, middle, spread, harm = _forecast(
            coefficients, basis, waits, local, self.unit, self.noise, self.tails.mean, *risks
        )
        return Forecast(mean, middle, spread, True), harm

    def parts(self, option: Option) -> tuple[Floats, Floats]:
        return _parts(self.regression.terms, self.regression.blocks, option)

    def transfer(self, parts: Floats) -> float:
        _, latency, upload = parts.tolist()
        return self.unit * (math.exp(min(latency, 200.0)) + math.exp(min(upload, 200.0)))

    def expect(self, option: Option, wait: Floats, local: int) -> Expected:
        return _expect(self.regression.terms, self.regression.blocks, option, wait, local, self.unit, self.noise)

    def describe(self, mean: Floats, covariance: Floats, target: int, wait: Floats, local: int) -> Expected:
        """As `expect`, given its `parts`."""
        return _describe(mean, covariance, wait, target != local, self.unit, self.noise[target])

    def anchor(self, delay: float) -> float:
        """Let the first delays set the unit. Returns the factor by which it has changed."""
        before = self.unit
        if len(self.first) < _CHECKED_AT[-1]:
            self.first.append(math.log(delay))
            checked = len(self.first) in _CHECKED_AT and abs(median(self.first) - math.log(self.unit)) > _FAR
            if len(self.first) == 1 or checked:
                self.unit = math.exp(median(self.first))
                self._forget()
        return self.unit / before

    def surprise(self, option: Option, target: int, met: Floats, local: int, delay: float) -> float:
        """By how many deviations a delay exceeds what was expected."""
        wait = met[self.evidence[target].argmax()].copy()
        wait[BACKLOG] *= self.radio_evidence > 0
        *_, middle, _, deviation = self.expect(option, wait, local)
        return math.log(delay / middle) / deviation

    def learn(self, option: Option, target: int, met: Floats, local: int, delay: float) -> tuple[float, float]:
        """`met` is what it met under each discipline. Returns its standardised error, and its time on the uplink."""
        h, model = self._h, self.regression
        reading = target != local, self.unit, self.noise[target], math.log(delay / self.unit), h.freedom
        beliefs = self.evidence[target], self.offsets[target], self.radio_evidence
        leader, work, transfer, self.radio_evidence, residual, deviation = _score(
            model.terms, model.blocks, option, met, reading, *beliefs
        )
        if work or transfer:
            model.shift(target, [work, transfer, transfer])
        self._has_jumped(target, option[-1], residual, deviation)
        edge = USUAL_RANGE * deviation
        self.tails.observe(target, math.exp(min(residual, 50.0)) - math.exp(edge) if residual > edge else 0.0)
        steps = h.curvature, h.adaptation, h.noise_pooling
        return residual / deviation, _update(
            model.terms, model.blocks, option, met[leader], reading, self.noise, *steps
        )


@kernel
def _parts(terms: Tables, blocks: Tables, option: Option) -> tuple[Floats, Floats]:
    """The mean and covariance of log work, log latency and log upload."""
    (level, spread), mean, covariance = moments(terms, blocks, option, 4), np.empty(3), np.empty((3, 3))
    for p in range(3):
        mean[p] = level[p] + level[WHOLE]
        for q in range(3):
            covariance[p, q] = spread[p, q] + spread[p, WHOLE] + spread[WHOLE, q] + spread[WHOLE, WHOLE]
    return mean, covariance


@kernel
def _delay(
    parts: Floats, wait: Floats, remote: bool, unit: float, noise: Floats, error: float, slopes: Floats
) -> tuple[float, float]:
    """The median delay and the noise variance of its logarithm. `slopes` gets ∂log delay/∂part.

    The maximum is smoothed as (a + g + √((a − g)² + 0.06ag))/2, since both of its sides are uncertain.
    """
    work = unit * math.exp(min(max(parts[WORK], -200.0), 200.0)) * wait[STRETCH]
    latency = remote * unit * math.exp(min(parts[LATENCY], 200.0))
    upload = remote * unit * math.exp(min(parts[UPLOAD], 200.0)) + wait[BACKLOG]
    arrives, gate = latency + upload, wait[GATE]
    root = math.hypot(arrives - gate, math.sqrt(0.06 * arrives) * math.sqrt(gate))
    unqueued = min(max(0.5 + 0.5 * (arrives - 0.97 * gate) / root, 0.0), 1.0) if root > 0 else 1.0
    delay = (arrives + gate + root) / 2 + work
    slopes[WORK], slopes[LATENCY], slopes[UPLOAD] = work / delay, unqueued * latency / delay, unqueued * upload / delay
    variance = ((1 - unqueued) * error * gate / delay) ** 2 + (unqueued * _BACKLOG_ERROR * wait[BACKLOG] / delay) ** 2
    variance += (error * (1 - 1 / wait[STRETCH]) * slopes[WORK]) ** 2
    for p in range(3):
        variance += slopes[p] ** 2 * noise[p]
    return delay, variance + 1e-4


@kernel
def _transfers(coefficients: Floats, unit: float) -> Floats:
    transfers = np.empty(coefficients.shape[1])
    for n in range(len(transfers)):
        mean = coefficients[0, n, :, 0]
        transfers[n] = unit * (math.exp(mean[LATENCY] + mean[WHOLE]) + math.exp(mean[UPLOAD] + mean[WHOLE]))
    return transfers


@kernel
def _forecast(
    coefficients: Floats,
    basis: Floats,
    waits: Floats,
    local: int,
    unit: float,
    noise: Floats,
    tails: Floats,
    doubt: float,
    margin: float,
) -> Floats:
    """Mean, median, spread and harm (4, 2, T, M).

    A task that holds a worker for h, behind a wait of w, delays by h/c the λ(w + h/2) tasks that come meanwhile.
    The harm includes the queue's risk, in a unit between the work and the whole delay, since those are hard to part.
    """
    out, parts, slopes = np.empty((4, 2, len(noise), len(basis))), np.empty(3), np.empty(3)
    for view in range(2):
        for n in range(len(noise)):
            wait, remote = waits[view, n], n != local
            for m in range(len(basis)):
                whole = dot(coefficients[view, n, WHOLE], basis[m])
                for p in range(3):
                    parts[p] = dot(coefficients[view, n, p], basis[m]) + whole
                delay, variance = _delay(parts, wait, remote, unit, noise[n], _FORECAST_ERROR, slopes)
                out[0, view, n, m] = delay * math.exp(min(variance, 1.0) / 2) * (1 + tails[n])
                out[1, view, n, m], out[2, view, n, m] = delay, math.sqrt(variance)
                holds = delay - wait[GATE] if wait[HOLDS] else slopes[WORK] * delay / wait[STRETCH]
                harm = wait[CROWDING] * holds * (wait[GATE] + holds * (wait[STRETCH] - 0.5))
                own = delay - min(wait[GATE], delay * (1 - slopes[WORK]))
                harm += (
                    (doubt * wait[DOUBT] + margin * wait[BUSY]) * math.sqrt(own * slopes[WORK] * delay) / wait[STRETCH]
                )
                if wait[RADIO_RATE]:
                    upload = unit * math.exp(min(parts[UPLOAD], 200.0))
                    harm += wait[RADIO_RATE] * upload * (wait[BACKLOG] + upload / 2)
                out[3, view, n, m] = harm
    return out


@kernel
def _expect(
    terms: Tables, blocks: Tables, option: Option, wait: Floats, local: int, unit: float, noise: Floats
) -> Expected:
    (mean, covariance), target = _parts(terms, blocks, option), option[3]
    return _describe(mean, covariance, wait, target != local, unit, noise[target])


@kernel
def _describe(mean: Floats, covariance: Floats, wait: Floats, remote: bool, unit: float, noise: Floats) -> Expected:
    slopes = np.empty(3)
    middle, variance = _delay(mean, wait, remote, unit, noise, _FORECAST_ERROR, slopes)
    latency, upload = remote * unit * math.exp(mean[LATENCY]), remote * unit * math.exp(mean[UPLOAD])
    work, spread = unit * math.exp(mean[WORK] + noise[WORK] / 2), math.sqrt(noise[WORK] + 0.02)
    return latency, upload, work, middle, spread, math.sqrt(variance + quadratic(covariance, slopes))


@kernel
def _score(
    terms: Tables,
    blocks: Tables,
    option: Option,
    met: Floats,
    reading: Reading,
    evidence: Floats,
    offsets: Floats,
    radio_evidence: float,
) -> tuple[int, float, float, float, float, float]:
    """Weigh the hypotheses about queues by one delay.

    Returns the leading discipline, what its taking the lead adds to log work and log transfer, the new odds of a
    shared uplink, and the delay's residual and deviation under the likeliest of them all.
    """
    (mean, covariance), former = _parts(terms, blocks, option), evidence.argmax()
    leader = _score_disciplines(mean, covariance, met, reading, radio_evidence > 0, evidence, offsets)
    work, transfer = offsets[leader, 0, 0] - offsets[former, 0, 0], offsets[leader, 0, 1] - offsets[former, 0, 1]
    for h in range(len(offsets)):
        offsets[h, 0, 0] -= work
        offsets[h, 0, 1] -= transfer
    for p in range(3):
        mean[p] += work if p == WORK else transfer
    radio_evidence, residual, deviation = _score_uplink(mean, covariance, met[leader], reading, radio_evidence)
    return leader, work, transfer, radio_evidence, residual, deviation


@kernel
def _score_disciplines(
    mean: Floats,
    covariance: Floats,
    met: Floats,
    reading: Reading,
    shares_radio: bool,
    evidence: Floats,
    offsets: Floats,
) -> int:
    """Add this delay's log likelihood to each discipline's evidence, and update its offsets. Returns the leader."""
    remote, unit, noise, observed, freedom = reading
    parts, slopes, wait, jacobian, gain = np.empty(3), np.empty(3), np.empty(3), np.empty(2), np.empty(2)
    for h in range(len(evidence)):
        offset, spread = offsets[h, 0], offsets[h, 1:]
        for p in range(3):
            parts[p], wait[p] = mean[p] + offset[min(p, 1)], met[h, p]
        wait[BACKLOG] *= shares_radio
        delay, variance = _delay(parts, wait, remote, unit, noise, _HINDSIGHT_ERROR, slopes)
        jacobian[0], jacobian[1] = slopes[WORK], slopes[LATENCY] + slopes[UPLOAD]
        residual, variance = observed - math.log(delay / unit), variance + quadratic(covariance, slopes)
        own = quadratic(spread, jacobian)
        fit = student_t_log_density(residual, variance + own, freedom)
        evidence[h] = _FIRST_EVIDENCE[h] + _EVIDENCE_KEPT * (evidence[h] - _FIRST_EVIDENCE[h]) + fit
        condition(offset, spread, jacobian, residual, student_t_noise(residual, own, variance, freedom), gain)
        for p in range(2):
            spread[p, p] += _OFFSET_DRIFT * (1 - spread[p, p] / _OFFSET_VARIANCE)
            offset[p] = min(max(offset[p], -_LARGEST_OFFSET), _LARGEST_OFFSET)
    leader = evidence.argmax()
    best = evidence[leader]
    for h in range(len(evidence)):
        evidence[h] = max(evidence[h] - best, -_MOST_EVIDENCE)
    return int(leader)


@kernel
def _score_uplink(
    mean: Floats, covariance: Floats, wait: Floats, reading: Reading, log_odds: float
) -> tuple[float, float, float]:
    """Update the odds of a shared uplink, and leave the likelier case in `wait`. Returns them, and that case's fit."""
    remote, unit, noise, observed, freedom = reading
    slopes, backlog, residuals, variances = np.empty(3), wait[BACKLOG], np.empty(2), np.empty(2)
    for shared in range(2):
        wait[BACKLOG] = backlog * shared
        delay, variance = _delay(mean, wait, remote, unit, noise, _HINDSIGHT_ERROR, slopes)
        residuals[shared] = observed - math.log(delay / unit)
        variances[shared] = variance + quadratic(covariance, slopes)
        log_odds += (2 * shared - 1) * student_t_log_density(residuals[shared], variances[shared], freedom)
    shared = int(log_odds > 0)
    wait[BACKLOG] = backlog * shared
    return min(max(log_odds, -_MOST_EVIDENCE), _MOST_EVIDENCE), residuals[shared], math.sqrt(variances[shared])


@kernel
def _update(
    terms: Tables,
    blocks: Tables,
    option: Option,
    wait: Floats,
    reading: Reading,
    noises: Floats,
    curvature: float,
    adaptation: float,
    pooling: float,
) -> float:
    """Learn by Gauss–Newton steps η ← m + ΣJᵀr/(JΣJᵀ + R), r = y − f(η) + J(η − m). Returns the uplink's time.

    R includes the second-order term ½·tr((∇²f·Σ)²), with ∇²f ≈ diag J − JJᵀ. Without it, one delay would seem to tell
    the parts apart.
    """
    (remote, unit, noise, observed, freedom), (mean, covariance) = reading, _parts(terms, blocks, option)
    slopes, parts, curved, delay = np.empty(3), mean.copy(), np.empty((3, 3)), 1.0
    for step in range(3):
        delay, variance = _delay(parts, wait, remote, unit, noise, _HINDSIGHT_ERROR, slopes)
        residual, doubt, second = observed - math.log(delay / unit), quadratic(covariance, slopes), 0.0
        for p in range(3):
            residual += slopes[p] * (parts[p] - mean[p])
            for q in range(3):
                curved[p, q] = slopes[p] * (covariance[p, q] - dot(covariance[q], slopes))
        for p in range(3):
            for q in range(3):
                second += 0.5 * curvature * curved[p, q] * curved[q, p]
        effective = student_t_noise(residual, doubt, variance + max(second, 0.0), freedom)
        if step == 0:
            first_slopes, first_residual, first_variance = slopes.copy(), residual, doubt + variance
        for p in range(3):
            parts[p] = mean[p] + dot(covariance[p], slopes) * residual / (doubt + effective)
    learn_noise(noises, option[3], first_slopes, first_residual, first_variance, freedom, pooling)
    learn(
        terms,
        blocks,
        option,
        np.array([slopes[0], slopes[1], slopes[2], slopes.sum()]),
        residual,
        effective,
        adaptation,
    )
    whole = unit * math.exp(observed)
    radio = (unit * math.exp(parts[UPLOAD]) + wait[BACKLOG]) * min(max(whole / delay, 0.7), 1.4)
    return min(radio, whole * (1 - slopes[WORK] / 2))
