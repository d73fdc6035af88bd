"""One slot's choice of knobs and links, for a Thompson sample or for the best guess."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._schema import KNOBS
from mecbo.offloading._space import DecisionArrays
from mecbo.offloading._structured.assignment import Assigner, Prices
from mecbo.offloading._structured.covariates import Measured
from mecbo.offloading._structured.hyperparameters import Hyperparameters
from mecbo.offloading._structured.knobs import Terms
from mecbo.offloading._structured.objective import Objective
from mecbo.offloading._structured.sample import Sample
from mecbo.typing import Floats, Ints, Json

_ROUNDS = 3  # of choosing powers and pricing their interference


class Choice(NamedTuple):
    link: Ints  # (M,), −1 for an idle device
    knob: Ints  # (L,): each link's best candidate
    guess: Prices  # at those candidates, by the best guess


class Situation:
    """One slot as the models see it. Costs are in the cost model's unit."""

    def __init__(
        self,
        h: Hyperparameters,
        problem: OffloadingProblem,
        objective: Objective,
        time: int | None,
        context: Json,
        measured: Measured,
    ) -> None:
        self._h, self.problem, self.objective, self.time, self._context = h, problem, objective, time, context
        self.active = problem.space.active(context)
        self.usable = problem.space.open_links(context) & self.active[problem.space.links.device]
        self.features = {name: model.covariates.read(measured) for name, model in objective.models.items()}
        self._weights = objective.weights()

    @cached_property
    def values(self) -> Floats:
        """The knobs' candidates, (2M, G). A pinned knob has only its pin."""
        space, values = self.problem.space, self.objective.cost.design.curves.values
        if pinned := self._context.get("pinned"):
            pins = np.array([pinned.get(name, {}).get(knob, np.nan) for knob in KNOBS[::-1] for name in space.devices])
            return np.where(np.isnan(pins)[:, None], values, pins[:, None])
        return values

    @property
    def failure_cost(self) -> float:
        zero, unit, _ = self.objective.cost.scale
        return min(max((self.problem.charge(self.objective.usual) - zero) / unit, -1e30), 1e30)

    def samples(self, rng: np.random.Generator | None) -> list[tuple[Floats | float, Sample]]:
        models = self.objective.models
        return [
            (weight, Sample(self._h, models[name], self.time, self.features[name], self._terms(name), rng))
            for name, weight in self._weights.items()
        ]

    def prices(self, samples: list[tuple[Floats | float, Sample]]) -> tuple[Ints, list[Prices]]:
        """Each link's best knob, and there the weighted sum of the models' prices: as drawn, and by the best guess."""
        (_, cost), *others = samples
        by_knob = cost.by_knob()
        for weight, sample in others:
            by_knob += np.reshape(weight, (-1, 1)) * sample.by_knob()
        knob = by_knob.argmin(axis=1)
        views = cost.prices(knob)
        for weight, sample in others:
            views = [view.plus(weight, more) for view, more in zip(views, sample.prices(knob), strict=True)]
        return knob, views

    def with_failures(self, prices: Prices, failing: Floats | None) -> Prices:
        """With the chance `failing` (L,), a task costs `failure_cost` instead."""
        if failing is None:
            return prices
        fixed = (1 - failing) * prices.fixed + failing * self.failure_cost
        return Prices((1 - failing) * prices.parts, prices.factors, fixed)

    def choose(
        self,
        assigner: Assigner,
        rng: np.random.Generator | None,
        failing: Floats | None,
        penalties: Floats | None,
        discounts: dict[int, float],
    ) -> Choice:
        """The least cost, once each link has its penalty. A few have their usual cost discounted, to be tried."""
        samples, design = self.samples(rng), self.objective.cost.design
        interfering, sent = [sample for _, sample in samples if sample.interferes], self.objective.cost.sent
        for left in reversed(range(_ROUNDS if interfering else 1)):
            knob, (drawn, guess) = self.prices(samples)
            parts, factors, fixed = self.with_failures(drawn, failing)
            for link, factor in discounts.items():
                parts[:, link] *= np.where(parts[:, link] > 0, factor, 1 / factor)
            prices = Prices(parts, factors, fixed if penalties is None else fixed + penalties)
            chosen = assigner.assign(prices, self.usable)
            if left:
                # The method of successive averages, since devices that all respond at once would overshoot.
                power, used = np.zeros(len(knob)), chosen[chosen >= 0]
                power[used] = np.exp(self._terms(self.objective.leading).log_power[design.knob_row[used], knob[used]])
                power *= design.parameters.remote
                sent = sent + (power - sent) / (_ROUNDS - left + 1)
                for sample in interfering:
                    sample.face(sent)
        for link in discounts:
            if rng is not None and self.problem.space.links.target[link] == 0:
                # A CPU may have been written off for a frequency that was too low, which trying it again cannot show.
                knob[link] = min(knob[link] + rng.integers(self.values.shape[1] // 4 + 1), self.values.shape[1] - 1)
        return Choice(chosen, knob, guess)

    def played(self, choice: Choice) -> DecisionArrays:
        """The knob that a task does not use is set for the device's first link that would."""
        space, design = self.problem.space, self.objective.cost.design
        link = design.link_of_row.copy()
        used = choice.link[choice.link >= 0]
        link[design.knob_row[used]] = used
        rows = np.arange(len(link))
        candidate = np.where(design.knob_row[link] == rows, choice.knob[link], -1)
        cpu, power = self.values[rows, candidate].reshape(2, -1)
        return DecisionArrays(np.where(choice.link < 0, -1, space.links.target[choice.link]), power, cpu, True)

    def _terms(self, name: str) -> Terms:
        curves = self.objective.models[name].design.curves
        return curves.terms(self.values, curves.rows) if self._context.get("pinned") else curves.candidates
