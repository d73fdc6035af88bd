"""Keeps the cumulative cost within a share above the baseline's.

Each slot earns that share of the baseline's cost as credit. A decision may leave the baseline only if the
credit, less what unanswered suggestions have at risk, covers a bad outcome.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from mecbo.offloading._schema import Guardrail
from mecbo.offloading._space import ContextArrays, DecisionArrays, Space
from mecbo.offloading._structured import QUALITY
from mecbo.offloading._structured.covariates import Features
from mecbo.offloading._structured.model import Model
from mecbo.offloading._structured.parts import FADING, bounded, softplus
from mecbo.typing import Floats, Ints, Json

_BAD_CHANCE = 0.02  # a bad outcome is one this unlikely
_STAKE = 0.5  # of the credit, on any one slot
_NUDGE = 0.2  # of the way from the baseline's knobs to the draw's
_WILD = 10.0  # times the expected cost: a measurement beyond this is counted as this

# The models whose sum is the cost, each with its reading of the slot's context.
Shares = Sequence[tuple[Model, Features]]


@dataclass
class Ledger:
    baseline_cost: float = 0.0  # its size, summed over the slots
    regression: float = 0.0  # how much more than the baseline was paid, by a cautious estimate
    slots: int = 0
    baseline_slots: int = 0

    def credit(self, guardrail: Guardrail) -> float:
        return guardrail.max_regression * self.baseline_cost - self.regression

    def share(self) -> float:
        return self.regression / self.baseline_cost if self.baseline_cost else 0.0

    def status(self, guardrail: Guardrail) -> Json:
        return {
            "max_regression": guardrail.max_regression,
            "regression": self.share(),
            "baseline_share": self.baseline_slots / self.slots if self.slots else 1.0,
        }

    def enter(self, shares: Shares, slot: int, played: DecisionArrays, baseline: DecisionArrays, cost: float) -> None:
        """Account for a slot, before the models learn from it."""
        stayed = not differing(played, baseline).size
        self.slots, self.baseline_slots = self.slots + 1, self.baseline_slots + stayed
        if not all(model.readings for model, _ in shares):
            return
        zero = sum(model.origin.zero for model, _ in shares) * int(np.count_nonzero(played.target >= 0))
        reference = _least_cost(shares, slot, baseline) + zero
        if stayed:
            self.baseline_cost += min(abs(reference), abs(cost))
        else:
            expected = sum(model.expect(slot, played, each).cost.item() * model.origin.unit for model, each in shares)
            self.baseline_cost += abs(reference)
            self.regression += min(max(cost - zero, expected / _WILD), expected * _WILD) + zero - reference


def baseline_for(guardrail: Guardrail, space: Space, view: ContextArrays, otherwise: DecisionArrays) -> DecisionArrays:
    """The baseline, for the devices that take part in `otherwise`. One whose station is unavailable does as there."""
    baseline = space.decision_arrays(guardrail.baseline)
    usable = view.allowed[np.arange(len(space.devices)), baseline.target] & (otherwise.target >= 0)
    return _mixed(otherwise, baseline, np.flatnonzero(usable))


def differing(played: DecisionArrays, baseline: DecisionArrays) -> Ints:
    knob = np.where(played.target > 0, played.power_w != baseline.power_w, played.cpu_hz != baseline.cpu_hz)
    return np.flatnonzero((played.target >= 0) & ((played.target != baseline.target) | knob))


def affordable(
    shares: Shares, slot: int, wishes: Iterator[DecisionArrays], baseline: DecisionArrays, credit: float
) -> tuple[DecisionArrays, float]:
    """The first wish that surely beats the baseline on average, or whose risk the credit covers, with that risk."""
    reference = _least_cost(shares, slot, baseline)
    for wish in wishes:
        bad_mean, bad_slot = np.sum([_bad_costs(model, slot, wish, each) for model, each in shares], axis=0).tolist()
        if bad_mean <= reference:
            return wish, 0.0
        if (risk := bad_slot - reference) <= _STAKE * credit:
            return wish, risk
    return baseline, 0.0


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


def _least_cost(shares: Shares, slot: int, played: DecisionArrays) -> float:
    """One deviation under the expected cost. Doubt grows while the baseline is unplayed, which brings it back."""
    fits = ((model.expect(slot, played, features), model.origin.unit) for model, features in shares)
    return sum((fit.cost * np.exp(-np.sqrt(fit.doubt))).item() * unit for fit, unit in fits)


def _bad_costs(model: Model, slot: int, played: DecisionArrays, features: Features) -> tuple[float, float]:
    """The worst that any regime fears of the mean cost, and of one slot's. Unlikely regimes count for less."""
    fit = model.expect(slot, played, features, regimes=slice(None))
    chance = _BAD_CHANCE / model.filters.weights
    deviations = -ndtri(np.minimum(chance, 0.5))[:, None]

    def worse(variance: Floats) -> Floats:
        return bounded(deviations * np.sqrt(np.maximum(variance, 0)))

    first, server = fit.part_variances()
    # A link's cost is convex in its quality, so its tail is heavier than the linearisation says.
    quality = np.minimum(fit.projection.covariance[..., QUALITY, QUALITY], first / fit.slope**2)
    weak = softplus(fit.quality - worse(quality + model.filters.noise[:, FADING, None] * fit.remote))
    first_tail = fit.first * (np.maximum(fit.rate / weak, np.exp(worse(first))) - 1)
    tails = np.hypot.reduce(np.hypot(first_tail, fit.server * np.expm1(worse(server))), axis=1, keepdims=True)
    mean = fit.cost * np.exp(worse(fit.doubt + fit.curvature_noise()) + np.minimum(fit.noise, 1))
    one_slot = np.maximum(np.maximum(fit.cost * np.exp(worse(fit.doubt + fit.noise)), fit.cost + tails), mean)
    likely, unit = chance < 0.5, model.origin.unit
    return float(mean[likely].max()) * unit, float(one_slot[likely].max()) * unit
