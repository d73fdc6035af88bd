"""What is minimised: the cost, plus each budget's metric at its price. There is one model for each quantity."""

import math

import numpy as np

from mecbo._bayes.blocks import Belief
from mecbo._core.records import Observation
from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._structured.budgets import Budgets
from mecbo.offloading._structured.hyperparameters import Hyperparameters
from mecbo.offloading._structured.model import Model
from mecbo.offloading._structured.readings import Reading
from mecbo.typing import Floats, Json

# What a total holds beyond its devices' own costs, such as the operator's bill for the stations, gets a model
# too, once this many observations in a row have shown such a share.
_OVERHEAD = "overhead"
_OVERHEAD_SHARE, _OVERHEAD_RUN = 0.05, 8
# Costs that are never positive may be a reward negated, or a cost shifted down. Both are modelled, and the one that
# has lately predicted better decides.
_REWARD = "reward"
_KEPT = 0.95


class Objective:
    def __init__(self, h: Hyperparameters, problem: OffloadingProblem) -> None:
        self._h, self.budgets = h, Budgets()
        self.models: dict[str, Model] = {}
        self.overhead_run, self.reward_lead, self.was_positive = 0, 0.0, False
        self.change(problem)

    @property
    def leading(self) -> str:
        return _REWARD if _REWARD in self.models and self.reward_lead >= 0 else "cost"

    @property
    def cost(self) -> Model:
        return self.models[self.leading]

    @property
    def costs(self) -> dict[str, Model]:
        """The models whose sum is the total cost."""
        return {name: self.models[name] for name in (self.leading, _OVERHEAD) if name in self.models}

    @property
    def usual(self) -> float:
        """A typical task's cost, in the caller's unit."""
        model = self.cost
        return model.scale.zero + model.sign * model.scale.unit * model.spikes.usual

    def change(self, problem: OffloadingProblem) -> None:
        self._space, self._metrics = problem.space, sorted({budget.metric for budget in problem.budgets})
        needed = ["cost", *self._metrics, *sorted({_OVERHEAD, _REWARD} & self.models.keys())]
        for name in self.models.keys() & needed:
            self.models[name].change(self._space)
        self.models = {name: self.models.get(name) or self._new(name) for name in needed}
        self.budgets.change(problem)

    def weights(self) -> dict[str, Floats | float]:
        """What one unit of each model's quantity weighs on each link, in the cost model's unit.

        A budget's multiplier λ has no unit: at λ = 1, a task that is just at the limit is charged one typical cost.
        """
        cost = self.cost
        weights: dict[str, Floats | float] = {self.leading: 1.0}
        if _OVERHEAD in self.models:
            weights[_OVERHEAD] = min(self.models[_OVERHEAD].scale.unit / cost.scale.unit, 1e30)
        for budget, members, price in self.budgets.each:
            if price.multiplier and (model := self.models[budget.metric]).readings:
                each = price.multiplier * cost.spikes.usual * min(model.scale.unit / budget.average, 1e30)
                weights[budget.metric] = weights.get(budget.metric, 0) + each * members[self._space.links.device]
        return weights

    def unmodelled(self, observation: Observation, blank: Reading) -> float:
        """The part of the total that no device reports and that has no model yet."""
        told = (blank.played.target >= 0) & ~blank.lost
        reported = float(self._figures(observation, "cost")[told].sum())
        return 0.0 if _OVERHEAD in self.models or math.isnan(reported) else observation.feedback["cost"] - reported

    def learn(self, observation: Observation, blank: Reading) -> Belief | None:
        """`blank` is the reading without its figures. Returns the cost model's belief before any abrupt change."""
        total, told = observation.feedback["cost"], (blank.played.target >= 0) & ~blank.lost
        figures = {name: self._figures(observation, name) for name in ("cost", *self._metrics)}
        own = np.where(told, figures["cost"], np.nan)
        # A total that includes parts which the problem has since lost cannot be shared out.
        rest = total - float(np.nansum(figures["cost"])) if blank.played.whole else math.nan
        unreported = (told & np.isnan(own)).any()
        before = self._learn_cost(blank._replace(own=own, rest=rest if unreported else math.nan))
        if told.any() and not unreported:
            self._learn_overhead(blank._replace(rest=rest), total)
        for metric in self._metrics:
            self.models[metric].learn(blank._replace(own=np.where(blank.played.target >= 0, figures[metric], np.nan)))
        if observation.suggested is not None:
            self.budgets.charge(figures)
        return before

    def save(self) -> Json:
        return {
            "models": {name: model.save() for name, model in self.models.items()},
            "budgets": self.budgets.save(),
            "running": [self.overhead_run, self.reward_lead, self.was_positive],
        }

    def load(self, state: Json) -> None:
        self.models = {name: self._new(name) for name in state["models"]}
        for name, model in self.models.items():
            model.load(state["models"][name])
        self.budgets.load(state["budgets"])
        self.overhead_run, self.reward_lead, self.was_positive = state["running"]

    def _new(self, name: str) -> Model:
        return Model(self._h, self._space, "cost" if name == _OVERHEAD else name)

    def _figures(self, observation: Observation, metric: str) -> Floats:
        reported = observation.feedback.get("devices", {})
        return np.array([reported.get(name, {}).get(metric, math.nan) for name in self._space.devices])

    def _learn_cost(self, reading: Reading) -> Belief | None:
        leading, surprise = self.leading, self.models["cost"].learn(reading)
        if self.was_positive or not (figures := reading.per_device()).size:
            return surprise.before
        self.was_positive = bool(figures.max() > 0)
        if self.was_positive or self.models["cost"].scale.binary:
            self.models.pop(_REWARD, None)
        elif _REWARD in self.models or figures.max() < 0:
            self.models[_REWARD] = model = self.models.get(_REWARD) or self._new(_REWARD)
            if (miss := model.learn(reading).miss) > 0 and surprise.miss > 0:
                self.reward_lead = _KEPT * self.reward_lead + min(max(math.log(surprise.miss / miss), -2), 2)
        return surprise.before if leading == "cost" else None

    def _learn_overhead(self, reading: Reading, total: float) -> None:
        if _OVERHEAD not in self.models:
            self.overhead_run = (self.overhead_run + 1) * (reading.rest > _OVERHEAD_SHARE * abs(total))
            if self.overhead_run < _OVERHEAD_RUN:
                return
            self.models[_OVERHEAD] = self._new(_OVERHEAD)
        self.models[_OVERHEAD].learn(reading)
