"""Which decisions the guardrail's credit covers, and what the baseline would have cost."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from mecbo._bayes.guardrail import GuardrailAccount
from mecbo.offloading._schema import Guardrail
from mecbo.offloading._space import DecisionArrays, Space
from mecbo.offloading._structured import QUALITY
from mecbo.offloading._structured.decision import Situation
from mecbo.offloading._structured.design import Rows, Tasks
from mecbo.offloading._structured.measurement import FADING, bounded, softplus
from mecbo.offloading._structured.model import Model
from mecbo.typing import Floats, Ints, Mask

_BAD_CHANCE = 0.02  # a bad outcome is one this unlikely
_UNTRIED = 1.5  # usual costs more at risk on a link that was never tried, of which only the prior speaks
_NUDGE = 0.2  # of the way from the baseline's knobs to the draw's


class Guard:
    """For one slot. Costs are in the caller's unit. `failing` (L,) is the chance that a task is lost."""

    def __init__(
        self, guardrail: Guardrail, situation: Situation, failing: Floats | None, otherwise: DecisionArrays
    ) -> None:
        """The baseline covers the devices that take part in `otherwise`. One whose link is closed does as there."""
        self._guardrail, self._situation, self._failing = guardrail, situation, failing
        self._space = space = situation.problem.space
        baseline = space.decision_arrays(guardrail.baseline)
        link = space.link_index(np.arange(len(space.devices)), baseline.target)
        self.baseline = _mixed(otherwise, baseline, np.flatnonzero(situation.usable[link] & (otherwise.target >= 0)))

    def reference(self) -> float:
        """The baseline's cost, less one deviation. That grows while the baseline is unplayed, which brings it back."""
        total = self._beside_usual(self.baseline)
        for model, rows in self._rows(self.baseline):
            fit = model.expect(self._situation.time, rows)
            total += model.sign * model.scale.unit * (fit.cost * np.exp(-model.sign * np.sqrt(fit.variance))).item()
        return total

    def first_affordable(
        self, account: GuardrailAccount, at_risk: float, untried: Mask, wishes: Iterator[DecisionArrays]
    ) -> tuple[DecisionArrays, float]:
        """The first wish that surely beats the baseline on average, or whose risk the credit covers, with that risk."""
        reference, seats = self.reference(), self._situation.problem.seats
        typical = self._situation.objective.cost.scale.unit * self._situation.objective.cost.spikes.usual
        for wish in wishes:
            if (np.bincount(wish.target[wish.target >= 0], minlength=len(seats)) > seats).any():
                continue
            bad = [_bad_costs(model, self._situation.time, rows) for model, rows in self._rows(wish)]
            bad_mean, bad_slot = (np.sum(bad, axis=0) + self._beside_usual(wish)).tolist()
            unknown = np.count_nonzero(untried[Tasks.of(self._space, wish).link]) * _UNTRIED * typical
            risk = 0.0 if bad_mean <= reference else bad_slot + unknown - reference
            if account.affords(risk, at_risk, self._guardrail.max_regression):
                return wish, risk
        return self.baseline, 0.0

    def _rows(self, played: DecisionArrays) -> Iterator[tuple[Model, Rows]]:
        tasks = Tasks.of(self._space, played)
        for name, model in self._situation.objective.costs.items():
            yield model, model.rows(tasks, self._situation.features[name])

    def _beside_usual(self, played: DecisionArrays) -> float:
        """The scales' zeros, and the mean of spikes and failures."""
        link, objective, total = Tasks.of(self._space, played).link, self._situation.objective, 0.0
        for model in objective.costs.values():
            spikes = model.spikes.costs()
            total += model.scale.zero * len(link) + (0 if spikes is None else model.scale.unit * spikes[link].sum())
        if self._failing is not None:
            total += self._failing[link].sum() * (self._situation.problem.charge(objective.usual) - objective.usual)
        return float(total)


def differing(played: DecisionArrays, baseline: DecisionArrays) -> Ints:
    knob = np.where(played.target > 0, played.power_w != baseline.power_w, played.cpu_hz != baseline.cpu_hz)
    return np.flatnonzero((played.target >= 0) & ((played.target != baseline.target) | knob))


def retreats(
    space: Space, draw: DecisionArrays, guess: DecisionArrays, baseline: DecisionArrays, rng: np.random.Generator
) -> Iterator[DecisionArrays]:
    """Ever smaller steps: the draw on fewer devices, beside the best guess and then the baseline; last, a nudge."""
    yield draw
    for ground in (guess, baseline):
        movers = rng.permutation(differing(draw, ground))
        count = len(movers)
        while count > 1:
            count = max(count // 3, 1)
            yield _mixed(ground, draw, movers[:count])
        if ground is guess and differing(guess, baseline).size:
            yield guess
    power = space.power.snap(baseline.power_w * (draw.power_w / baseline.power_w) ** _NUDGE)
    cpu = space.cpu.snap(baseline.cpu_hz * (draw.cpu_hz / baseline.cpu_hz) ** _NUDGE)
    yield DecisionArrays(baseline.target, power, cpu, True)


def _mixed(ground: DecisionArrays, other: DecisionArrays, devices: Ints) -> DecisionArrays:
    mixed = DecisionArrays(ground.target.copy(), ground.power_w.copy(), ground.cpu_hz.copy(), True)
    for part, source in zip(mixed[:3], other[:3], strict=True):
        part[devices] = source[devices]
    return mixed


def _bad_costs(model: Model, time: int | None, rows: Rows) -> tuple[float, float]:
    """The worst that any regime fears of the mean cost, and of one slot's. Unlikely regimes count for less."""
    fit = model.expect(time, rows, regimes=slice(None))
    chance = _BAD_CHANCE / model.filters.weights
    deviations = -ndtri(np.minimum(chance, 0.5))[:, None]

    def worse(variance: Floats) -> Floats:
        return model.sign * bounded(deviations * np.sqrt(np.maximum(variance, 0)))

    mean = (
        model.sign
        * fit.cost
        * np.exp(worse(fit.variance + fit.curvature_noise()) + model.sign * np.minimum(fit.noise, 1))
    )
    one_slot = np.maximum(model.sign * fit.cost * np.exp(worse(fit.variance + fit.noise)), mean)
    if model.sign > 0:
        # A link's cost is convex in its quality, so its tail is heavier than the linearisation says.
        first, server = fit.part_variances()
        quality = np.minimum(fit.covariance[..., QUALITY, QUALITY], first / fit.slope**2)
        weak = softplus(fit.quality - worse(quality + model.filters.noise[:, FADING, None] * fit.remote))
        first_tail = fit.first * (np.maximum(fit.rate / weak, np.exp(worse(first))) - 1)
        tails = np.hypot.reduce(np.hypot(first_tail, fit.server * np.expm1(worse(server))), axis=1, keepdims=True)
        one_slot = np.maximum(one_slot, fit.cost + tails)
    likely, unit = chance < 0.5, model.scale.unit
    return float(mean[likely].max()) * unit, float(one_slot[likely].max()) * unit
