"""Keeps the cumulative cost within a share above the baseline's.

Each slot earns that share of the baseline's cost as credit. A decision may leave the baseline only if the
credit, less what unanswered suggestions have at risk, covers a bad outcome.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mecbo._records import Ints, Json
from mecbo.offloading._definition import Guardrail
from mecbo.offloading._space import Played, Space, View
from mecbo.offloading._structured import QUALITY, SERVER
from mecbo.offloading._structured._covariates import Features
from mecbo.offloading._structured._model import Model
from mecbo.offloading._structured._parts import FADING, bounded, softplus

_BAD_OUTCOME = 2.3  # deviations
_PLAUSIBLE = 0.02  # the weight from which a regime's fears are heeded
_STAKE = 0.5  # of the credit, on any one slot
_WILD = 30.0  # times the expected cost: a measurement beyond this is counted as this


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

    def enter(self, model: Model, slot: int, played: Played, baseline: Played, features: Features, cost: float) -> None:
        """Account for a slot, before the model learns from it."""
        stayed = not differing(played, baseline).size
        if not model.readings:
            self.slots, self.baseline_slots = self.slots + 1, self.baseline_slots + stayed
            return
        unit, zero = model.origin.unit, model.origin.zero * np.count_nonzero(played.target >= 0)
        reference = _least_cost(model, slot, baseline, features) * unit + zero
        self.slots += 1
        if stayed:
            self.baseline_slots += 1
            self.baseline_cost += min(abs(reference), abs(cost))
        else:
            expected = model.expect(slot, played, features).cost.item() * unit
            self.baseline_cost += abs(reference)
            self.regression += min(max(cost - zero, expected / _WILD), expected * _WILD) + zero - reference


def baseline_for(guardrail: Guardrail, space: Space, view: View, otherwise: Played) -> Played:
    """The baseline, for the devices that take part in `otherwise`. One whose station is unavailable does as there."""
    baseline = space.played(guardrail.baseline)
    usable = view.allowed[np.arange(len(space.devices)), baseline.target] & (otherwise.target >= 0)
    return _mixed(otherwise, baseline, np.flatnonzero(usable))


def differing(played: Played, baseline: Played) -> Ints:
    knob = np.where(played.target > 0, played.power_w != baseline.power_w, played.cpu_hz != baseline.cpu_hz)
    return np.flatnonzero((played.target >= 0) & ((played.target != baseline.target) | knob))


def affordable(
    model: Model,
    slot: int,
    wishes: Iterator[Played],
    baseline: Played,
    features: Features,
    credit: float,
) -> tuple[Played, float]:
    """The first wish whose risk the credit covers, with that risk; else the baseline."""
    reference = _least_cost(model, slot, baseline, features)
    for wish in wishes:
        risk = (_bad_cost(model, slot, wish, features) - reference) * model.origin.unit
        if risk <= max(_STAKE * credit, 0):
            return wish, max(risk, 0.0)
    return baseline, 0.0


def retreats(draw: Played, guess: Played, baseline: Played, rng: np.random.Generator) -> Iterator[Played]:
    """Ever smaller steps: the draw, on fewer and fewer devices; first beside the best guess, then the baseline."""
    yield draw
    for ground in (guess, baseline):
        movers = rng.permutation(differing(draw, ground))
        count = len(movers)
        while count > 1:
            count = max(count // 3, 1)
            yield _mixed(ground, draw, movers[:count])
        if ground is guess:
            yield guess


def _mixed(ground: Played, other: Played, devices: Ints) -> Played:
    mixed = Played(ground.target.copy(), ground.power_w.copy(), ground.cpu_hz.copy(), True)
    for part, source in zip(mixed[:3], other[:3], strict=True):
        part[devices] = source[devices]
    return mixed


def _least_cost(model: Model, slot: int, played: Played, features: Features) -> float:
    """One deviation under the expected cost. Doubt grows while the baseline is unplayed, which brings it back."""
    fit = model.expect(slot, played, features)
    return (fit.cost * np.exp(-np.sqrt(fit.doubt))).item()


def _bad_cost(model: Model, slot: int, played: Played, features: Features) -> float:
    """The worst that any plausible regime fears: of the total, or of the devices' own tails."""
    fit = model.expect_in(slice(None), slot, played, features, summed=True, loads=None)
    total = fit.cost * np.exp(bounded(_BAD_OUTCOME * np.sqrt(fit.doubt + fit.noise)))
    within = np.maximum(fit.projection.covariance, 0)
    variance = np.maximum(fit.part_variances()[0], 0)
    fading = model.filters.noise[:, FADING, None] * fit.remote
    weak = softplus(
        bounded(
            fit.quality
            - _BAD_OUTCOME * np.sqrt(np.minimum(within[..., QUALITY, QUALITY], variance / fit.slope**2) + fading)
        )
    )
    first = np.maximum(fit.rate / weak, np.exp(bounded(_BAD_OUTCOME * np.sqrt(variance))))
    server = np.exp(bounded(_BAD_OUTCOME * np.sqrt(within[..., SERVER, SERVER])))
    tails = np.hypot(fit.first * (first - 1), fit.server * (server - 1))
    bad = np.maximum(total[:, 0], fit.cost[:, 0] + np.hypot.reduce(tails, axis=1))
    return float(bad[model.filters.weights >= _PLAUSIBLE].max())
