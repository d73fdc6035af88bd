"""The model of any metric other than delay."""

import math
from statistics import median

import numpy as np

from mecbo._bayes.kalman import student_t_noise
from mecbo.tasks._thompson.hyperparameters import Hyperparameters
from mecbo.tasks._thompson.measured import INFORMATION, USUAL_RANGE, Forecast, Measured, learn_noise
from mecbo.tasks._thompson.regression import Option, Regression, Task
from mecbo.typing import Floats

_LOG_NOISE, _PLAIN_NOISE = 0.06, 0.3
_RARE = 0.02  # the share of values at or under zero that a model of the logarithm can pass over
_WINDOW, _FAR = 15, 100.0
_PLAIN_FREEDOM, _PLAIN_RANGE = 50.0, 4.0
_PLAIN_BOLDNESS = 1.3  # one hit or miss says so little that narrow draws would keep a first impression
_SLOPE = np.ones(1)


class MetricModel(Measured):
    """A regression of log(value/unit), with Student-t noise, for as long as the metric is positive.

    One that is often zero or negative, such as a price or a hit, is regressed as (value − centre)/unit, with noise that
    is nearly Gaussian. The unit is that of the first values, and the model starts again if the metric leaves it far
    behind.
    """

    saved = (*Measured.saved, "logarithmic", "unit", "centre", "count", "not_positive", "window")

    def __init__(self, hyperparameters: Hyperparameters) -> None:
        super().__init__(Regression(1), 1, _LOG_NOISE, hyperparameters)
        self.logarithmic, self.unit, self.centre = True, 0.0, 0.0
        self.count = self.not_positive = 0
        self.window: list[float] = []

    def draw(self, task: Task, bases: int, now: float, spreads: Floats, rng: np.random.Generator) -> Floats:
        return self.regression.draw(task, bases, now, spreads if self.logarithmic else _PLAIN_BOLDNESS * spreads, rng)

    def forecast(self, coefficients: Floats, basis: Floats) -> Forecast:
        level, noise, tail = coefficients[:, :, 0] @ basis.T, self._variance()[:, None], self.tails.mean[:, None]
        if not self.logarithmic:
            middle = self.centre + self.unit * level
            return Forecast(middle + self.unit * tail, middle, (self.unit or 1.0) * np.sqrt(noise), False)
        middle = (self.unit or 1.0) * np.exp(np.clip(level, -200, 200))
        return Forecast(middle * (np.exp(np.minimum(noise, 1) / 2) * (1 + tail)), middle, np.sqrt(noise), True)

    def deviation(self, option: Option, target: int) -> float:
        """Of what will be measured: of its logarithm, if `logarithmic`."""
        _, covariance = self.regression.moments(option)
        deviation = math.sqrt(max(covariance[0, 0], 0) + self._variance()[target])
        return deviation if self.logarithmic else self.unit * deviation

    def learn(self, option: Option, target: int, value: float) -> float:
        """Returns the standardised error."""
        self._anchor(value)
        if self.logarithmic and value <= 0:
            self.tails.observe(target, -1.0)
            return 0.0
        observed = (
            math.log(value) - math.log(self.unit) if self.logarithmic else (value - self.centre) / (self.unit or 1)
        )
        mean, covariance = self.regression.moments(option)
        residual, noise = observed - mean[0], self._variance()[target]
        deviation = math.sqrt(max(covariance[0, 0], 0) + noise)
        if self.logarithmic:
            edge, freedom = USUAL_RANGE * deviation, self._h.freedom
            excess, counted = math.exp(min(residual, 50.0)) - math.exp(edge) if residual > edge else 0.0, residual
        else:
            edge, freedom = max(_PLAIN_RANGE * deviation, 1.0), _PLAIN_FREEDOM
            counted = min(max(residual, -edge), edge)
            excess = residual - counted
        if self._has_jumped(target, option[-1], residual, deviation):
            covariance, excess, counted = self.regression.moments(option)[1], 0.0, residual
        self.tails.observe(target, excess)
        doubt = max(covariance[0, 0], 0)
        learn_noise(self.noise, target, _SLOPE, counted, doubt + noise, freedom, self._h.noise_pooling)
        self.regression.learn(
            option, _SLOPE, counted, student_t_noise(counted, doubt, noise, freedom), self._h.adaptation
        )
        return residual / deviation

    def _variance(self) -> Floats:
        """A run of zeros does not prove that there are no ones: the floor is a Beta prior's."""
        return (
            self.noise[:, 0] if self.logarithmic else self.noise[:, 0] + _PLAIN_NOISE / (self.noise[:, INFORMATION] + 2)
        )

    def _anchor(self, value: float) -> None:
        self.count += 1
        self.not_positive += value <= 0
        self.window = [*self.window[1 - _WINDOW :], value]
        sizes = sorted(abs(each) for each in self.window if each)
        if self.logarithmic and self.not_positive > _RARE * self.count:
            self.logarithmic, self.unit = False, 0.0
            self._forget()
        if not sizes:
            return
        # Plain values must not dwarf their unit, but one wild figure does not count.
        size = median(sizes) if self.logarithmic else sizes[-2] if len(sizes) > 1 else sizes[0]
        if not self.unit:
            self.unit, self.centre = size, 0.0 if self.logarithmic else min(max(median(self.window), -size), size)
            if self.centre:
                self._forget()
        elif len(sizes) > 2 and (
            (self.count <= _WINDOW and not 1 / _FAR < size / self.unit < _FAR)
            or (not self.logarithmic and size > _FAR * self.unit)
        ):
            self.unit, self.centre = size, 0.0
            self._forget()
