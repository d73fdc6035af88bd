"""The controller: it chooses by the beliefs, and hands each record to them and to the accounts."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from mecbo._bayes.compiled import kernel
from mecbo._bayes.failures import TRIED
from mecbo._core.records import Alert, Observation, Proposal, Reasons, Suggestion
from mecbo.tasks._controller import TasksController
from mecbo.tasks._in_flight import Sent
from mecbo.tasks._problem import TasksProblem
from mecbo.tasks._thompson import report
from mecbo.tasks._thompson.accounts import Accounts
from mecbo.tasks._thompson.beliefs import Beliefs, Counts, Situation
from mecbo.tasks._thompson.guardrail import Guardrail
from mecbo.tasks._thompson.hyperparameters import Hyperparameters
from mecbo.tasks._thompson.options import Outcome, Priced, cheapest, outcome, price
from mecbo.tasks._thompson.switching import Switching
from mecbo.typing import Floats, Json, Mask

_MEAN, _DRAW = range(2)
_FEW_TARGETS = 6  # with more, each is retried less often, so that retries keep their share of the tasks
_UNTRIED = 3.0  # typical costs, the benefit of the doubt that a new target gets
_BAD_OUTCOME = 1.5  # deviations
_LIKELY_FAILURE = 0.05  # from here on, a failure lies within the 90 % interval


class Thompson(TasksController):
    """Sends each task where a draw from the posterior says that it costs least (Thompson, 1933). It has no options.

    >>> from mecbo import Learner
    >>> learner = Learner({"kind": "tasks", "targets": ["near", "far"]}, seed=1)
    >>> for second in range(30):
    ...     answer = learner.suggest({"time_s": second})
    ...     learner.observe(answer, metrics={"delay_s": 0.1 if answer.decision["target"] == "near" else 0.5})
    >>> answer.decision["target"], round(answer.prediction["cost"], 1)
    ('near', 0.1)
    """

    honours = frozenset({"budgets", "guardrail", "switch_cost"})
    hyperparameters: ClassVar[Hyperparameters] = Hyperparameters()

    def __init__(self, problem: TasksProblem, options: Any, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._beliefs, self._accounts = Beliefs(problem, self.hyperparameters), Accounts(problem)
        self._h, self._switching = self.hyperparameters, Switching()
        self._guardrail = Guardrail(problem, problem.guardrail) if problem.guardrail else None
        self._bounds: dict[int, list[float]] = {}  # the intervals that open tasks were given

    def suggest(self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator) -> Proposal:
        return self._propose(context, rng, _DRAW)

    def exploit(self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator) -> Proposal:
        return self._propose(context, rng, _MEAN)

    @staticmethod
    def explain(memo: Json) -> Reasons:
        return Reasons(memo.get("explored", False), memo.get("costs"), memo.get("ruled_out"))

    def _propose(self, context: Json, rng: np.random.Generator, view: int) -> Proposal:
        is_open, counts = self.open_targets(context)
        beliefs, space = self._beliefs, self.space
        has_slack = bool(space.knobs) and not any(each.price.multiplier for each in self._accounts.budgets)
        situation = beliefs.situation(context, self._in_flight.now(context), counts.tolist, rng, may_be_bold=has_slack)
        switching = self._switching.penalties(context.get("device", ""), self.problem.switch_cost, len(counts))
        offsets = self._offsets(is_open, switching)
        settings, basis, barred = beliefs.knobs.search(
            lambda basis: self._price(situation, basis).score + offsets, context.get("pinned", {}), rng
        )
        priced = self._price(situation, basis)
        best, chosen, costs = cheapest(priced.score, priced.cost, barred, offsets, view)
        decision = space.decision(chosen[0], settings[chosen[1]])
        explored = chosen != best and decision != space.decision(best[0], settings[best[1]])
        memo: Json = {"explored": True} if explored else {}
        causes = report.ruled_out(space, beliefs, counts, priced, barred, switching, chosen[0])
        law = self._outcome(situation, priced, basis, chosen)
        if self._guardrail and (baseline := self._guardrail.baseline(context, is_open, rng)) != decision:
            safe_basis = beliefs.knobs.at(baseline["knobs"])[None]
            safe_option = space.target_index[baseline["target"]], 0
            safe = self._outcome(situation, self._price(situation, safe_basis), safe_basis, safe_option)
            estimate = safe.cost - 0.5 * safe.uncertainty
            if self._guardrail.affords(risk := _bad_outcome(law) - estimate):
                memo["stake"] = [estimate, risk]
            else:
                causes[decision["target"]] = "guardrail"
                decision, law, memo = baseline, safe, {}
        causes.pop(decision["target"], None)
        if causes:
            memo["ruled_out"] = causes
        if not self._has_learned():
            return Proposal(decision, memo or None)
        costs[space.target_index[decision["target"]]] = law.cost
        memo["costs"] = [None if math.isnan(cost) else float(f"{cost:.4g}") for cost in costs.tolist()]
        return Proposal(decision, memo, self._prediction(law))

    def _price(self, situation: Situation, basis: Floats) -> Priced:
        forecasts = self._beliefs.forecast(situation, basis)
        h = self._h
        caution = h.caution * self._beliefs.knobs.novelty(basis) if self.problem.knobs else 0.0
        return price(self.problem, self._accounts, forecasts, h.externality, caution)

    def _outcome(self, situation: Situation, priced: Priced, basis: Floats, option: tuple[int, int]) -> Outcome:
        return outcome(self.problem, self._beliefs, situation, priced, basis, option, self._accounts.failure_cost)

    def _has_learned(self) -> bool:
        return bool(self._beliefs.delay.first) or any(model.count for model in self._beliefs.metrics.values())

    def _offsets(self, is_open: Mask, switching: list[float]) -> Floats:
        """What is added to each target's scores (2, T, 1). Until a target has answered, each task there counts."""
        unit, failures = self._accounts.typical or 1.0, self._beliefs.failures
        time = self._h.retry_after * max(len(is_open) / _FEW_TARGETS, 1)
        offsets = _offsets(is_open, np.array(switching), failures.outages.table, self._beliefs.clock, time, unit)
        if not all(answered := failures.has_answered.tolist()):
            totals = self._in_flight.totals()
            for n, name in enumerate(self.space.targets):
                offsets[_DRAW, n] += 0 if answered[n] else unit * totals[name]
        return offsets

    def _prediction(self, law: Outcome) -> Json:
        interval = self._accounts.interval
        bounds = [law.quantile(interval.low), law.quantile(interval.high), law.cost]
        if law.failure > _LIKELY_FAILURE:
            bounds.append(law.failure_cost)
        return {"cost": law.cost, "low": min(bounds), "high": max(bounds)}

    def follow(self, suggestion: Suggestion) -> None:
        slot, context, decision = suggestion.slot, suggestion.context, suggestion.decision
        super().follow(suggestion)
        self._beliefs.dispatch(slot, context, decision, self._in_flight.clock_s or 0.0, self._counts(context))
        if suggestion.prediction:
            self._bounds[slot] = [suggestion.prediction["low"], suggestion.prediction["high"]]
            if len(self._bounds) > 1024:
                del self._bounds[next(iter(self._bounds))]
        if self.problem.switch_cost:
            costs = (suggestion.memo or {}).get("costs") or [None] * len(self.space.targets)
            self._switching.note(context.get("device", ""), self.space.target_index[decision["target"]], costs)
        if self._guardrail:
            self._guardrail.follow(suggestion)

    def observe(self, observation: Observation) -> None:
        slot, context = observation.slot, observation.context
        decision, feedback = observation.decision, observation.feedback
        accounts, is_logged = self._accounts, observation.suggested is None
        was_timed_out = not is_logged and self.was_timed_out(slot)
        super().observe(observation)
        failed, presumed = feedback.get("outcome", "ok") != "ok", accounts.failure_cost
        paid = presumed if failed else self.problem.cost(observation)
        if paid is not None and not failed:
            accounts.note_cost(paid)
        if self._guardrail:
            self._guardrail.observe(observation, paid, presumed if was_timed_out else None)
        if is_logged:
            if decision["target"] in self.space.target_index:
                self._beliefs.learn_logged(context, decision, feedback)
            return
        self._beliefs.learn(slot, context, decision, feedback, self._in_flight.clock_s or 0.0, self._counts(context))
        (accounts.amend if was_timed_out else accounts.enter)(
            decision["target"], feedback.get("metrics", {}), failed=failed
        )
        if (bounds := self._bounds.pop(slot, None)) and paid is not None and decision == observation.suggested:
            accounts.interval.correct(paid, *bounds)

    def observe_failure(self, suggestion: Suggestion) -> None:
        slot, was_in_flight = suggestion.slot, self.is_in_flight(suggestion.slot)
        super().observe_failure(suggestion)
        self._bounds.pop(slot, None)
        if was_in_flight:
            self._beliefs.lose(
                slot, suggestion.decision["target"], suggestion.context.get("device", ""), timed_out=False
            )
        if self._guardrail:
            self._guardrail.rule.observe_failure(suggestion)
            self._guardrail.lose(slot, None)

    def _give_up(self, slot: int, sent: Sent) -> None:
        timed_out = self.problem.timeout_s is not None
        if (bounds := self._bounds.pop(slot, None)) and timed_out:
            self._accounts.interval.correct(self._accounts.failure_cost, *bounds)
        self._beliefs.lose(slot, sent.target, sent.device, timed_out=timed_out)
        if timed_out:
            self._accounts.enter(sent.target, {}, failed=True)
        if self._guardrail:
            self._guardrail.lose(slot, self._accounts.failure_cost if timed_out else None)

    def _counts(self, context: Json) -> Counts:
        return lambda: self._in_flight.held(self.space.targets, context.get("device", ""))

    def change(self, problem: TasksProblem) -> None:
        old = self.problem
        super().change(problem)
        self._beliefs.change(problem)
        self._accounts.change(problem)
        self._switching.carry_over(np.array([old.space.target_index.get(name, -1) for name in self.space.targets]))
        guardrail, terms = self._guardrail, problem.guardrail
        if guardrail and terms and (terms.baseline, problem.weights) == (guardrail.terms.baseline, old.weights):
            guardrail.terms = terms
            guardrail.rule.change(problem.for_rules())
        else:
            self._guardrail = Guardrail(problem, terms) if terms else None
            if self._guardrail:  # its rule takes over the tasks in flight
                self._guardrail.rule.load(self._guardrail.rule.save() | super().save())

    def save(self) -> Json:
        return super().save() | {
            "beliefs": self._beliefs.save(),
            "accounts": self._accounts.save(),
            "switching": self._switching.save(),
            "guardrail": self._guardrail.save() if self._guardrail else None,
            "bounds": [[slot, *bounds] for slot, bounds in self._bounds.items()],
        }

    def load(self, state: Json) -> None:
        super().load(state)
        self._beliefs.load(state["beliefs"])
        self._accounts.load(state["accounts"])
        self._switching.load(state["switching"])
        if self._guardrail:
            self._guardrail.load(state["guardrail"])
        self._bounds = {slot: bounds for slot, *bounds in state["bounds"]}

    def status(self) -> Json:
        status = report.status(self.problem, self._beliefs, self._accounts, self._in_flight)
        if guardrail := self._guardrail:
            status["guardrail"] = guardrail.account.status(guardrail.terms.max_regression)
        return status

    def gauges(self) -> dict[str, float]:
        gauges = self._accounts.gauges()
        return gauges | {"regression": self._guardrail.account.share} if self._guardrail else gauges

    def alerts(self) -> list[Alert]:
        alerts = report.alerts(self.space, self._beliefs, self._accounts)
        return (
            alerts + self._guardrail.account.alerts(self._guardrail.terms.max_regression) if self._guardrail else alerts
        )


@kernel
def _offsets(is_open: Mask, switching: Floats, outages: Floats, now: float, time: float, unit: float) -> Floats:
    """Each target is tried once, and again when long unused, for a posterior can be confidently wrong."""
    offsets = np.empty((2, len(is_open), 1))
    for n, tried in enumerate(outages[:, TRIED]):
        offsets[_MEAN, n, 0] = switching[n] if is_open[n] else math.inf
        offsets[_DRAW, n, 0] = offsets[_MEAN, n, 0] - unit * (((now - tried) / time) ** 2 if tried else _UNTRIED)
    return offsets


def _bad_outcome(law: Outcome) -> float:
    """A dear ok task's cost, and more of a failure's the likelier that is."""
    dear = max(law.quantile(_BAD_OUTCOME), law.cost)
    return dear + min(law.failure / _LIKELY_FAILURE, 1.0) * max(law.failure_cost - dear, 0.0)
