"""What is minimised: the cost, plus each budget's metric at its multiplier's price. One model per quantity."""

import math
from dataclasses import asdict

import numpy as np

from mecbo._core.records import Observation
from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._space import DecisionArrays
from mecbo.offloading._structured.beliefs import Belief
from mecbo.offloading._structured.budgets import Account
from mecbo.offloading._structured.covariates import Measured
from mecbo.offloading._structured.model import Model
from mecbo.offloading._structured.readings import Reading
from mecbo.typing import Floats, Json

# What a total holds beyond its devices' own costs, such as the operator's bill for the stations, gets a model
# too, once this many observations in a row have shown such a share.
_OVERHEAD = "overhead"
_OVERHEAD_SHARE, _OVERHEAD_RUN = 0.05, 8
_SMOOTHING = 0.02


class Objective:
    def __init__(self, problem: OffloadingProblem) -> None:
        self.models: dict[str, Model] = {}
        self.accounts: dict[str, Account] = {}
        self._overhead_run = 0
        self._log_usual_cost = 0.0  # per device, in the cost model's unit
        self.change(problem)

    @property
    def cost(self) -> Model:
        return self.models["cost"]

    @property
    def costs(self) -> dict[str, Model]:
        """The models whose sum is the total cost."""
        return {name: self.models[name] for name in ("cost", _OVERHEAD) if name in self.models}

    def change(self, problem: OffloadingProblem) -> None:
        space, metrics = problem.space, {budget.id: budget.metric for budget in problem.budgets}
        if self.accounts:
            self.accounts = {b.id: self.accounts[b.id] for b in self._problem.budgets if metrics.get(b.id) == b.metric}
        self.accounts = {name: self.accounts.get(name) or Account() for name in metrics}
        needed = ["cost", *sorted(set(metrics.values())), *({_OVERHEAD} & self.models.keys())]
        for name in self.models.keys() & needed:
            self.models[name].change(space)
        self.models = {name: self.models.get(name) or Model(space, name) for name in needed}
        self._problem: OffloadingProblem = problem
        self._members = [np.isin(space.devices, budget.devices or space.devices) for budget in problem.budgets]

    def weights(self) -> dict[str, Floats]:
        """What one unit of each model's quantity weighs for each device, in the cost model's unit."""
        everyone = np.ones(len(self._problem.devices))
        weights = {"cost": everyone}
        if _OVERHEAD in self.models:
            weights[_OVERHEAD] = everyone * min(self.models[_OVERHEAD].origin.unit / self.cost.origin.unit, 1e30)
        for budget, members in zip(self._problem.budgets, self._members, strict=True):
            model, multiplier = self.models[budget.metric], self.accounts[budget.id].multiplier
            if multiplier and model.readings:
                price = multiplier * math.exp(self._log_usual_cost) * min(model.origin.unit / budget.average, 1e30)
                weights[budget.metric] = weights.get(budget.metric, 0) + price * members
        return weights

    def modelled(self, observation: Observation, played: DecisionArrays) -> float:
        """The total, less any overhead that has no model."""
        reported = float(self._figures(observation, "cost")[played.target >= 0].sum())
        return observation.feedback["cost"] if _OVERHEAD in self.models or math.isnan(reported) else reported

    def learn(self, observation: Observation, played: DecisionArrays, measured: Measured) -> Belief | None:
        """Returns what `Model.learn` does for the cost."""
        slot, total, active = observation.slot, observation.feedback["cost"], played.target >= 0
        figures = {name: self._figures(observation, name) for name in self.models if name != _OVERHEAD}
        own = np.where(active, figures["cost"], np.nan)
        unreported = (active & np.isnan(own)).any()
        # A total that includes parts which the problem has since lost cannot be shared out.
        rest = total - float(figures["cost"][~np.isnan(figures["cost"])].sum()) if played.whole else math.nan
        before = self.cost.learn(Reading(slot, played, measured, own, rest if unreported else math.nan))
        if not unreported:
            self._learn_overhead(Reading(slot, played, measured, np.full(len(own), np.nan), rest), total)
        for metric in figures.keys() - {"cost"}:
            self.models[metric].learn(
                Reading(slot, played, measured, np.where(active, figures[metric], np.nan), math.nan)
            )
        if self.accounts and observation.suggested is not None:
            self._charge(figures, total / np.count_nonzero(active))
        return before

    def save(self) -> Json:
        return {
            "models": {name: model.save() for name, model in self.models.items()},
            "accounts": {name: asdict(account) for name, account in self.accounts.items()},
            "running": [self._overhead_run, self._log_usual_cost],
        }

    def load(self, state: Json) -> None:
        if _OVERHEAD in state["models"]:
            self.models[_OVERHEAD] = Model(self._problem.space, "cost")
        for name, model in self.models.items():
            model.load(state["models"][name])
        self.accounts = {name: Account(**account) for name, account in state["accounts"].items()}
        self._overhead_run, self._log_usual_cost = state["running"]

    def _figures(self, observation: Observation, metric: str) -> Floats:
        reported = observation.feedback.get("devices", {})
        return np.array([reported.get(name, {}).get(metric, math.nan) for name in self._problem.space.devices])

    def _learn_overhead(self, reading: Reading, total: float) -> None:
        if _OVERHEAD not in self.models:
            self._overhead_run = (self._overhead_run + 1) * (reading.rest > _OVERHEAD_SHARE * abs(total))
            if self._overhead_run < _OVERHEAD_RUN:
                return
            self.models[_OVERHEAD] = Model(self._problem.space, "cost")
        self.models[_OVERHEAD].learn(reading)

    def _charge(self, figures: dict[str, Floats], cost_per_device: float) -> None:
        zero, unit = self.cost.origin
        if cost_per_device > zero:
            surprise = math.log(cost_per_device - zero) - math.log(unit) - self._log_usual_cost
            self._log_usual_cost = min(max(self._log_usual_cost + _SMOOTHING * min(max(surprise, -1), 1), -20), 20)
        for budget, members in zip(self._problem.budgets, self._members, strict=True):
            measured = figures[budget.metric][members]
            if (measured := measured[~np.isnan(measured)]).size:
                self.accounts[budget.id].charge(budget, float(measured.mean()))
