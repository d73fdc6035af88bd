"""The default offloading controller."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from mecbo._core.controller import Options
from mecbo._core.errors import InvalidInput
from mecbo._core.records import Alert, Observation, Proposal, Suggestion
from mecbo.offloading._controller import OffloadingController
from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._schema import Guardrail
from mecbo.offloading._space import ContextArrays, DecisionArrays, Lineage
from mecbo.offloading._structured import report as _report
from mecbo.offloading._structured.assignment import choose
from mecbo.offloading._structured.changes import Changes
from mecbo.offloading._structured.covariates import Features, Measured
from mecbo.offloading._structured.guardrail import Ledger, affordable, baseline_for, retreats
from mecbo.offloading._structured.interval import Interval
from mecbo.offloading._structured.objective import Objective
from mecbo.offloading._structured.prior import Own
from mecbo.offloading._structured.probes import Probes, try_next_level
from mecbo.typing import Json

# Devices times the square of the parameters that each has: 260 MB of covariances.
_MOST_ENTRIES = 6_500_000
_ALERTS_AFTER = 20  # observations; every budget and guardrail is briefly off at the start


class StructuredTvbo(OffloadingController):
    """Thompson sampling on a time-varying Gaussian model of each part of the cost. It has no options."""

    honours_constraints = True

    def __init__(self, problem: OffloadingProblem, options: Options, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._objective = Objective(problem)
        self._probes = Probes(len(self.space.targets))
        self._interval = Interval()
        self._ledger = Ledger()
        self._changes = Changes()
        self._last_target = np.full(len(problem.devices), -1)

    def check_problem(self, problem: OffloadingProblem) -> None:
        most = _MOST_ENTRIES // len(Own(problem.stations, signalled=False, variety=0).labels) ** 2
        if len(problem.devices) > most:
            raise InvalidInput(
                "problem.devices",
                f"with {len(problem.stations)} stations this controller takes at most {most} devices, "
                f"not {len(problem.devices)}; split the network into several deployments",
            )

    def suggest(self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator) -> Proposal:
        space, objective = self.space, self._objective
        view = space.context_arrays(context)
        if not view.active.any():
            return Proposal({})
        measured = Measured.of(view)
        features = {name: model.covariates.read(measured) for name, model in objective.models.items()}
        played = self._decide(slot, view, features, rng)
        try_next_level(space, played, rng)
        memo: Json = {}
        if guardrail := self.problem.guardrail:
            played, memo["risk"] = self._guard(guardrail, slot, view, features, played, pending, rng)
        prediction = None
        if objective.cost.readings:
            parts = [
                self._interval.predict(model.expect(slot, played, features[name]), model.origin)
                for name, model in objective.costs.items()
            ]
            prediction = {key: sum(part[key] for part in parts) for key in parts[0]}
            memo["interval"] = [prediction["low"], prediction["high"]]
        return Proposal(space.decision(view.active, *played[:3]), memo, prediction)

    def observe(self, observation: Observation) -> None:
        space, model, cost = self.space, self._objective.cost, observation.feedback["cost"]
        played = space.decision_arrays(observation.decision)
        if played.target.max() < 0:
            return
        view = space.context_arrays(observation.context)
        measured = Measured.of(view)
        if observation.memo and "interval" in observation.memo and "applied" not in observation.feedback:
            self._interval.correct(cost, *observation.memo["interval"])
        if self.problem.guardrail and observation.suggested is not None and played.whole:
            baseline = baseline_for(self.problem.guardrail, space, view, played)
            shares = [(each, each.covariates.read(measured)) for each in self._objective.costs.values()]
            self._ledger.enter(
                shares, observation.slot, played, baseline, self._objective.modelled(observation, played)
            )
        if (doubt := self._probes.note(played.target)[1:]).any():
            model.doubt(doubt)
        self._changes.note(model, observation.slot, self._objective.learn(observation, played, measured))
        self._last_target = played.target

    def change(self, problem: OffloadingProblem) -> None:
        lineage = Lineage(self.space, problem.space)
        renumbered = np.append(lineage.target_now, -1)  # the spare last place maps −1 to −1
        self._last_target = np.where(lineage.device < 0, -1, renumbered[self._last_target[lineage.device]])
        self._probes.unused_for = np.where(lineage.target < 0, 0, self._probes.unused_for[lineage.target])
        if not _same_baseline(self.problem.guardrail, problem.guardrail):
            self._ledger = Ledger()
        self._changes.abandon()
        self._objective.change(problem)
        super().change(problem)

    def save(self) -> Json:
        return {
            "objective": self._objective.save(),
            "unused_for": self._probes.unused_for,
            "interval": asdict(self._interval),
            "ledger": asdict(self._ledger),
            "changes": self._changes.save(),
            "last_target": self._last_target,
        }

    def load(self, state: Json) -> None:
        self._objective.load(state["objective"])
        self._probes.unused_for, self._last_target = state["unused_for"], state["last_target"]
        self._interval = Interval(**state["interval"])
        self._ledger = Ledger(**state["ledger"])
        self._changes.load(state["changes"])

    def status(self) -> Json:
        model, accounts = self._objective.cost, self._objective.accounts
        status = {
            "devices": _report.expected_costs(model, self._last_target),
            "changes": [dict(change) for change in self._changes.found],
            "drift": _report.drift(model),
            "budgets": [accounts[budget.id].status(budget) for budget in self.problem.budgets],
        }
        if self.problem.guardrail:
            status["guardrail"] = self._ledger.status(self.problem.guardrail)
        return status

    def gauges(self) -> dict[str, float]:
        gauges = {"regression": self._ledger.share()} if self.problem.guardrail else {}
        for name, account in self._objective.accounts.items():
            if account.slots:
                gauges |= {f"budget:{name}": account.recent, f"multiplier:{name}": account.multiplier}
        return gauges

    def alerts(self) -> list[Alert]:
        model, accounts, guardrail = self._objective.cost, self._objective.accounts, self.problem.guardrail
        if model.readings < _ALERTS_AFTER:
            return []
        warnings = (accounts[budget.id].warning(budget) for budget in self.problem.budgets)
        alerts = [Alert("budget", warning) for warning in warnings if warning]
        if guardrail and self._ledger.credit(guardrail) < 0:
            share = (
                f"{self._ledger.share():.1%} above the baseline's, against a limit of {guardrail.max_regression:.1%}"
            )
            alerts.append(Alert("guardrail", f"The cost so far is {share}. Exploration waits until that is made good."))
        if news := self._changes.news(model):
            alerts.append(Alert("change", f"Slot {news['slot']}: {news['message']}"))
        return alerts

    def _decide(
        self, slot: int, view: ContextArrays, features: dict[str, Features], rng: np.random.Generator | None
    ) -> DecisionArrays:
        """The best decision for a Thompson sample, or without `rng` for the best guess."""
        models, design = self._objective.models, self._objective.cost.design
        weights = self._objective.weights()
        outlooks = [(weight, models[name].outlook(slot, features[name], rng)) for name, weight in weights.items()]
        allowed = view.allowed & view.active[:, None]
        discount = np.ones(allowed.shape) if rng is None else self._probes.discount(allowed, rng)
        target, cpu, power = choose(outlooks, view.allowed, view.active, discount)
        everyone = np.arange(len(target))
        power = power[everyone, np.maximum(target - 1, 0)] if power.size else np.zeros_like(target)
        return DecisionArrays(target, design.power.values[everyone, power], design.cpu.values[everyone, cpu], True)

    def _guard(
        self,
        guardrail: Guardrail,
        slot: int,
        view: ContextArrays,
        features: dict[str, Features],
        draw: DecisionArrays,
        pending: Sequence[Suggestion],
        rng: np.random.Generator,
    ) -> tuple[DecisionArrays, float]:
        guess = self._decide(slot, view, features, None)
        baseline = baseline_for(guardrail, self.space, view, guess)
        if not (self._ledger.slots and self._objective.cost.readings):
            return baseline, 0.0
        credit = self._ledger.credit(guardrail) - sum((each.memo or {}).get("risk", 0.0) for each in pending)
        shares = [(model, features[name]) for name, model in self._objective.costs.items()]
        return affordable(shares, slot, retreats(self.space, draw, guess, baseline, rng), baseline, credit)


def _same_baseline(old: Guardrail | None, new: Guardrail | None) -> bool:
    """Credit earned against one baseline is void against another. Devices that join or leave do not void it."""
    if old is None or new is None:
        return False
    return all(new.baseline.get(name, action) == action for name, action in old.baseline.items())
