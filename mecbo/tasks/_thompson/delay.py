"""The model of a task's delay.

    delay = max(latency + upload + backlog, gate) + work × stretch

The logarithms of work, latency and upload are the regression's three parts. Gate, stretch and backlog come from the
queues. The noise on log delay is Student-t, and the update is the iterated extended Kalman filter (Bell and Cathey,
1993). Each target's discipline is chosen by its discounted log likelihood: dynamic model selection (Raftery et al.,
2010).
"""

import math
from statistics import median

import numpy as np

from mecbo._bayes.compiled import kernel
from mecbo._bayes.kalman import condition, dot, student_t_log_density, student_t_noise
from mecbo.tasks._thompson.hyperparameters import Hyperparameters
from mecbo.tasks._thompson.measured import USUAL_RANGE, Forecast, Measured, learn_noise
from mecbo.tasks._thompson.priors import LATENCY, UPLOAD, WORK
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
from mecbo.tasks._thompson.regression import Task
from mecbo.typing import Floats, Ints

_FIRST_NOISE = 0.2
_CHECKED_AT = (3, 9)  # after so many delays, the unit moves to their median if the first was freakish
_FAR = math.log(300)
_EVIDENCE_KEPT, _MOST_EVIDENCE = 0.995, 30.0
_HINDSIGHT_ERROR, _FORECAST_ERROR = 0.1, 0.3  # of a gate, as a share of it
_BACKLOG_ERROR = 0.3
_FIRST_EVIDENCE = np.where(DISCIPLINES[:, 0] == FREE, 0.0, -0.2 - 0.1 * np.log(DISCIPLINES[:, 1]))
_OFFSET_VARIANCE, _OFFSET_DRIFT, _LARGEST_OFFSET = 0.2, 0.002, 3.0
_FIRST_OFFSETS = np.tile([[0, 0], [_OFFSET_VARIANCE, 0], [0, _OFFSET_VARIANCE]], (len(DISCIPLINES), 1, 1))


class DelayModel(Measured):
    saved = (*Measured.saved, "unit", "first", "evidence", "offsets", "radio_evidence")

    def __init__(self, hyperparameters: Hyperparameters) -> None:
        super().__init__(3, _FIRST_NOISE, hyperparameters)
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

    def transfer(self, parts: Floats) -> float:
        return self.unit * (math.exp(min(parts[LATENCY], 200.0)) + math.exp(min(parts[UPLOAD], 200.0)))

    def expect(self, task: Task, target: int, basis: Floats, now: float, wait: Floats, local: int) -> list[float]:
        return self.describe(*self.regression.moments(task, target, basis, now), target, wait, local)

    def describe(self, mean: Floats, covariance: Floats, target: int, wait: Floats, local: int) -> list[float]:
        """One option's latency, upload, mean work, median delay, and the deviations of log work and log delay."""
        return _expect(mean, covariance, wait, target != local, self.unit, self.noise[target]).tolist()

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

    def surprise(
        self, task: Task, target: int, basis: Floats, now: float, met: Floats, local: int, delay: float
    ) -> float:
        """By how many deviations a delay exceeds what was expected."""
        wait = met[self.evidence[target].argmax()].copy()
        wait[BACKLOG] *= self.radio_evidence > 0
        *_, middle, _, deviation = self.expect(task, target, basis, now, wait, local)
        return math.log(delay / middle) / deviation

    def learn(self, task: Task, target: int, basis: Floats, now: float, met: Floats, local: int, delay: float) -> float:
        """`met` is what the task met under each discipline. Returns how long it kept its device's uplink."""
        h, remote, noise = self._h, target != local, self.noise[target]
        mean, covariance = self.regression.moments(task, target, basis, now)
        observed = math.log(delay / self.unit)
        evidence, offsets, fitted = self.evidence[target], self.offsets[target], (remote, self.unit, noise, observed)
        former = evidence.argmax()
        leader = _score_disciplines(
            mean, covariance, met, *fitted, self.radio_evidence > 0, evidence, offsets, h.freedom
        )
        if leader != former:
            work, transfer = shift = offsets[leader, 0] - offsets[former, 0]
            offsets[:, 0] -= shift
            self.regression.shift(target, [work, transfer, transfer])
            mean += work, transfer, transfer
        wait = met[leader]
        self.radio_evidence, residual, deviation = _score_uplink(
            mean, covariance, wait, *fitted, self.radio_evidence, h.freedom
        )
        if self._has_jumped(target, residual, deviation):
            mean, covariance = self.regression.moments(task, target, basis, now)
        edge = USUAL_RANGE * deviation
        self.tails.observe(target, math.exp(min(residual, 50.0)) - math.exp(edge) if residual > edge else 0.0)
        update, radio = _linearise(mean, covariance, wait, remote, self.unit, noise, observed, h.freedom, h.curvature)
        self.regression.learn(task, target, basis, now, update, h.adaptation)
        return radio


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
        transfers[n] = unit * (math.exp(coefficients[0, n, LATENCY, 0]) + math.exp(coefficients[0, n, UPLOAD, 0]))
    return transfers


@kernel
def _variance_of(slopes: Floats, covariance: Floats) -> float:
    """JΣJᵀ."""
    total = 0.0
    for p in range(3):
        total += slopes[p] * dot(covariance[p], slopes)
    return max(total, 0.0)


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
                for p in range(3):
                    parts[p] = dot(coefficients[view, n, p], basis[m])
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
def _expect(mean: Floats, covariance: Floats, wait: Floats, remote: bool, unit: float, noise: Floats) -> Floats:
    out, slopes = np.empty(6), np.empty(3)
    out[3], variance = _delay(mean, wait, remote, unit, noise, _FORECAST_ERROR, slopes)
    out[0], out[1] = remote * unit * math.exp(mean[LATENCY]), remote * unit * math.exp(mean[UPLOAD])
    out[2], out[4] = unit * math.exp(mean[WORK] + noise[WORK] / 2), math.sqrt(noise[WORK] + 0.02)
    out[5] = math.sqrt(variance + _variance_of(slopes, covariance))
    return out


@kernel
def _score_disciplines(
    mean: Floats,
    covariance: Floats,
    met: Floats,
    remote: bool,
    unit: float,
    noise: Floats,
    observed: float,
    shares_radio: bool,
    evidence: Floats,
    offsets: Floats,
    freedom: float,
) -> int:
    """Add this delay's log likelihood to each discipline's evidence, and update its offsets. Returns the leader."""
    parts, slopes, jacobian, wait = np.empty(3), np.empty(3), np.empty(2), np.empty(3)
    for h in range(len(evidence)):
        offset, spread = offsets[h, 0], offsets[h, 1:]
        for p in range(3):
            parts[p], wait[p] = mean[p] + offset[min(p, 1)], met[h, p]
        wait[BACKLOG] *= shares_radio
        delay, variance = _delay(parts, wait, remote, unit, noise, _HINDSIGHT_ERROR, slopes)
        jacobian[0], jacobian[1] = slopes[WORK], slopes[LATENCY] + slopes[UPLOAD]
        residual, variance = observed - math.log(delay / unit), variance + _variance_of(slopes, covariance)
        own = jacobian[0] * dot(spread[0], jacobian) + jacobian[1] * dot(spread[1], jacobian)
        fit = student_t_log_density(residual, variance + own, freedom)
        evidence[h] = _FIRST_EVIDENCE[h] + _EVIDENCE_KEPT * (evidence[h] - _FIRST_EVIDENCE[h]) + fit
        condition(offset, spread, jacobian, residual, student_t_noise(residual, own, variance, freedom))
        for p in range(2):
            spread[p, p] += _OFFSET_DRIFT * (1 - spread[p, p] / _OFFSET_VARIANCE)
            offset[p] = min(max(offset[p], -_LARGEST_OFFSET), _LARGEST_OFFSET)
    leader = evidence.argmax()
    evidence[:] = np.maximum(evidence - evidence[leader], -_MOST_EVIDENCE)
    return int(leader)


@kernel
def _score_uplink(
    mean: Floats,
    covariance: Floats,
    wait: Floats,
    remote: bool,
    unit: float,
    noise: Floats,
    observed: float,
    log_odds: float,
    freedom: float,
) -> tuple[float, float, float]:
    """Update the odds of a shared uplink, and leave the likelier case in `wait`. Returns them, and that case's fit."""
    slopes, backlog, residuals, variances = np.empty(3), wait[BACKLOG], np.empty(2), np.empty(2)
    for shared in range(2):
        wait[BACKLOG] = backlog * shared
        delay, variance = _delay(mean, wait, remote, unit, noise, _HINDSIGHT_ERROR, slopes)
        residuals[shared], variances[shared] = (
            observed - math.log(delay / unit),
            variance + _variance_of(slopes, covariance),
        )
        log_odds += (2 * shared - 1) * student_t_log_density(residuals[shared], variances[shared], freedom)
    shared = int(log_odds > 0)
    wait[BACKLOG] = backlog * shared
    return min(max(log_odds, -_MOST_EVIDENCE), _MOST_EVIDENCE), residuals[shared], math.sqrt(variances[shared])


@kernel
def _linearise(
    mean: Floats,
    covariance: Floats,
    wait: Floats,
    remote: bool,
    unit: float,
    noise: Floats,
    observed: float,
    freedom: float,
    curvature: float,
) -> tuple[Floats, float]:
    """Gauss–Newton steps η ← m + ΣJᵀr/(JΣJᵀ + R), r = y − f(η) + J(η − m). Returns [J, r, R], and the uplink's time.

    R includes the second-order term ½·tr((∇²f·Σ)²), with ∇²f ≈ diag J − JJᵀ. Without it, one delay would seem to tell
    the parts apart.
    """
    update, parts, curved = np.empty(5), mean.copy(), np.empty((3, 3))
    slopes, delay = update[:3], 1.0
    for step in range(3):
        delay, variance = _delay(parts, wait, remote, unit, noise, _HINDSIGHT_ERROR, slopes)
        residual, doubt, second = observed - math.log(delay / unit), _variance_of(slopes, covariance), 0.0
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
    learn_noise(noise, first_slopes, first_residual, first_variance, freedom)
    update[3], update[4] = residual, effective
    whole = unit * math.exp(observed)
    radio = (unit * math.exp(parts[UPLOAD]) + wait[BACKLOG]) * min(max(whole / delay, 0.7), 1.4)
    return update, min(radio, whole * (1 - slopes[WORK] / 2))
