"""The default offloading controller."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import ClassVar

import numpy as np

from mecbo._bayes.guardrail import GuardrailAccount
from mecbo._bayes.interval import Interval
from mecbo._core.controller import Options
from mecbo._core.records import Alert, Observation, Proposal, Reasons, Suggestion
from mecbo.offloading._controller import OffloadingController
from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._schema import Guardrail
from mecbo.offloading._space import DecisionArrays, Lineage
from mecbo.offloading._structured import report
from mecbo.offloading._structured.assignment import Assigner
from mecbo.offloading._structured.changes import Changes
from mecbo.offloading._structured.covariates import Measured
from mecbo.offloading._structured.decision import Situation
from mecbo.offloading._structured.design import Tasks
from mecbo.offloading._structured.failures import Failures, targets_of
from mecbo.offloading._structured.guardrail import Guard, differing, retreats
from mecbo.offloading._structured.hyperparameters import Hyperparameters
from mecbo.offloading._structured.migration import from_version_1
from mecbo.offloading._structured.objective import Objective
from mecbo.offloading._structured.probes import Probes
from mecbo.offloading._structured.readings import Reading
from mecbo.offloading._structured.reasons import reasons
from mecbo.offloading._structured.switching import Switching
from mecbo.offloading._structured.timing import Timing, backlog_by_link, count_backlog
from mecbo.typing import Floats, Json

_ALERTS_AFTER = 20  # observations; every budget is briefly off at the start
_PARTS = "objective", "failures", "timing", "changes", "switching", "probes"
_RARER_PROBES = 100.0  # for a switch cost of one usual task


class StructuredTvbo(OffloadingController):
    """Thompson sampling on a time-varying Gaussian model of each part of the cost. It has no options.

    It minimises the mean that is paid, (1 − p)·(usual + spikes) + p·failure_cost, where p is the chance of a lost task.

    >>> from mecbo import Learner
    >>> learner = Learner({"kind": "offloading", "stations": ["near"], "devices": [{"id": "cam"}]}, seed=1)
    >>> for _ in range(30):
    ...     answer = learner.suggest()
    ...     learner.observe(answer, cost=1.5 if answer.decision["cam"]["target"] == "near" else 4.0)
    >>> round(learner.status()["devices"]["cam"]["near"]["cost"], 1)
    1.5
    """

    honours_constraints = True
    honours = frozenset({"no_knobs", "failed", "capacity", "switch_cost"})
    state_version = 2
    hyperparameters: ClassVar[Hyperparameters] = Hyperparameters()

    def __init__(self, problem: OffloadingProblem, options: Options, seed: int) -> None:
        super().__init__(problem, options, seed)
        h, space = self.hyperparameters, self.space
        self._h, self._assigner = h, Assigner(space, problem.seats)
        self._objective, self._failures = Objective(h, problem), Failures(h, space)
        self._probes, self._timing, self._changes = Probes(h, space), Timing(), Changes()
        self._interval, self._account = Interval(), GuardrailAccount()
        self._switching = Switching(h, space)

    def suggest(self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator) -> Proposal:
        return self._propose(slot, context, pending, rng)

    def exploit(self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator) -> Proposal:
        return self._propose(slot, context, pending, None)

    @staticmethod
    def explain(memo: Json) -> Reasons:
        return Reasons(memo.get("explored"), memo.get("costs"), memo.get("ruled_out"))

    def observe(self, observation: Observation) -> None:
        space, objective, memo = self.space, self._objective, observation.memo or {}
        is_latest = observation.slot > self._timing.clock.slot or self._timing.clock.slot < 0
        time, played = self._timing.note(observation), space.decision_arrays(observation.decision)
        self._failures.count_silences(memo.get("silences", []))
        lost, nothing = np.zeros(len(space.devices), bool), np.full(len(space.devices), math.nan)
        for name in self.problem.lost(observation.feedback):
            if name in space.device_index:
                lost[space.device_index[name]] = True
        measured = Measured.of(space, observation.context, backlog_by_link(space, memo.get("backlog")))
        blank, tasks = Reading(time, played, measured, nothing, math.nan, lost), Tasks.of(space, played)
        if self.problem.guardrail and observation.suggested is not None:
            self._enter(self.problem.guardrail, observation, blank)
        if not tasks.device.size:
            return
        if "interval" in memo and "applied" not in observation.feedback and not lost.any():
            self._interval.correct(observation.feedback["cost"], *memo["interval"])
        if (doubt := self._probes.note(tasks)[1:]).any() and not objective.cost.scale.binary:
            objective.cost.doubt(doubt)
        self._failures.observe(time, tasks, lost[tasks.device], live=observation.suggested is not None)
        self._changes.note(objective.models["cost"], observation.slot, objective.learn(observation, blank))
        if is_latest:
            added = self._drawn_costs(observation, blank, tasks) if self.problem.switch_cost else None
            self._switching.observe(self.problem, tasks, added)

    def observe_failure(self, suggestion: Suggestion) -> None:
        self._failures.count_silences((suggestion.memo or {}).get("silences", []))
        # Until something has been answered, silence tells of the caller and not of a target.
        if self._timing.answers and suggestion.slot > self._failures.counted_until:
            self._failures.note_silence(self._timing.time(suggestion.slot), targets_of(suggestion.decision))

    def change(self, problem: OffloadingProblem) -> None:
        lineage = Lineage(self.space, problem.space)
        self._switching.change(lineage)
        self._probes.change(lineage)
        if not _same_baseline(self.problem.guardrail, problem.guardrail):
            self._account = GuardrailAccount()
        self._changes.abandon()
        self._objective.change(problem)
        self._failures.change(problem.space, lineage)
        self._assigner = Assigner(problem.space, problem.seats)
        super().change(problem)

    def save(self) -> Json:
        accounts = {"interval": asdict(self._interval), "account": asdict(self._account)}
        return {name: getattr(self, f"_{name}").save() for name in _PARTS} | accounts

    def load(self, state: Json) -> None:
        for name in _PARTS:
            getattr(self, f"_{name}").load(state[name])
        self._interval, self._account = Interval(**state["interval"]), GuardrailAccount(**state["account"])

    def migrate(self, state: Json, version: int) -> None:
        self.load(from_version_1(self._h, self.problem, state, self.save()))

    def status(self) -> Json:
        model = self._objective.cost
        status = {
            "devices": report.expected_costs(
                self._situation(None, {}, Measured.of(self.space, {})), self._switching.last_target
            ),
            "targets": report.targets(model, self._failures),
            "changes": [dict(change) for change in self._changes.found],
            "drift": report.drift(model),
            "budgets": self._objective.budgets.status(),
        }
        if self.problem.guardrail:
            status["guardrail"] = self._account.status(self.problem.guardrail.max_regression)
        return status

    def gauges(self) -> dict[str, float]:
        return (
            {"regression": self._account.share} if self.problem.guardrail else {}
        ) | self._objective.budgets.gauges()

    def alerts(self) -> list[Alert]:
        model, guardrail = self._objective.models["cost"], self.problem.guardrail
        alerts = list(report.failing(self._objective.cost, self._failures).values())
        if model.readings >= _ALERTS_AFTER:
            alerts += self._objective.budgets.alerts()
        if guardrail:
            alerts += self._account.alerts(guardrail.max_regression)
        if news := self._changes.news(model):
            alerts.append(Alert("change", f"Slot {news['slot']}: {news['message']}"))
        return alerts

    def _situation(self, time: int | None, context: Json, measured: Measured) -> Situation:
        return Situation(self._h, self.problem, self._objective, time, context, measured)

    def _propose(
        self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator | None
    ) -> Proposal:
        space, timing, cost = self.space, self._timing, self._objective.cost
        memo, now = timing.memo(pending), timing.time(slot)
        if in_flight := timing.in_flight(slot, pending):
            memo["backlog"] = count_backlog(in_flight)
        overdue = [(each.slot, timing.time(each.slot), each.decision) for each in timing.overdue(slot, pending)]
        if silences := self._failures.unanswered(overdue):
            memo["silences"] = silences
        situation = self._situation(
            now, context, Measured.of(space, context, backlog_by_link(space, memo.get("backlog")))
        )
        if not situation.active.any():
            return Proposal({}, memo or None)
        tries = [(timing.time(each.slot), each.decision) for each in pending]
        failing, hopeful = self._failures.chances(now, silences, tries)
        penalties, discounts = None, {}
        if self.problem.switch_cost and cost.readings:
            newest = pending[-1].decision if pending and pending[-1].slot > timing.clock.slot else None
            penalties = self._switching.penalties(self.problem, newest) / cost.scale.unit
        if rng is None:
            choice = situation.choose(self._assigner, None, failing, penalties, {})
        else:
            if not cost.scale.binary:  # whose filter discounts nothing, and so is seldom confidently wrong
                patience = 1 + _RARER_PROBES * self.problem.switch_cost / (cost.scale.unit * cost.spikes.usual)
                awaited = [each.decision for each in pending]
                discounts = self._probes.discounts(space, situation.usable, awaited, patience, rng)
            choice = situation.choose(self._assigner, rng, hopeful, penalties, discounts)
        played = situation.played(choice)
        if rng is not None:
            self._probes.try_next_level(space, played, rng)
        if guardrail := self.problem.guardrail:
            guess = (
                played
                if rng is None
                else situation.played(situation.choose(self._assigner, None, failing, penalties, {}))
            )
            # Silence that no later answer has confirmed may be the meter's, so it cannot excuse leaving the baseline.
            guard = Guard(guardrail, situation, self._failures.chances(now, [], [])[0], guess)
            played, memo["risk"] = self._guarded(guard, context, played, guess, pending, rng)
        decision = space.decision(situation.active, *played[:3])
        if not cost.readings:
            return Proposal(decision, memo)
        tasks = Tasks.of(space, played)
        prediction = report.predict(situation, tasks, self._interval)
        memo["interval"] = [prediction["low"], prediction["high"]]
        memo |= reasons(situation, self._assigner, choice, tasks, failing, penalties)
        memo["explored"] &= rng is not None
        if held := report.failing(cost, self._failures):
            memo["ruled_out"] = dict.fromkeys(held, "failing")
        return Proposal(decision, memo, prediction)

    def _guarded(
        self,
        guard: Guard,
        context: Json,
        draw: DecisionArrays,
        guess: DecisionArrays,
        pending: Sequence[Suggestion],
        rng: np.random.Generator | None,
    ) -> tuple[DecisionArrays, float]:
        played, risk = guard.baseline, 0.0
        if self._account.decisions and self._objective.cost.readings:
            at_risk = sum((each.memo or {}).get("risk", 0.0) for each in pending)
            wishes = iter([guess]) if rng is None else retreats(self.space, draw, guess, guard.baseline, rng)
            played, risk = guard.first_affordable(self._account, at_risk, self._probes.tries == 0, wishes)
        if self.problem.capacity:  # devices that cannot follow the baseline may have taken its seats
            played = played._replace(target=self.problem.within_capacity(context, played.target))
        return played, risk

    def _drawn_costs(self, observation: Observation, blank: Reading, tasks: Tasks) -> Floats:
        """What each link would add to the total, in a Thompson sample and in the caller's unit."""
        situation = self._situation(blank.time, observation.context, blank.measured)
        _, (drawn, _) = situation.prices(situation.samples(self.rng(max(observation.slot, 0))))
        prices = situation.with_failures(drawn, self._failures.chances(blank.time, [], [])[1])
        return self._assigner.added(prices, tasks.links(self.space)) * self._objective.cost.scale.unit

    def _enter(self, guardrail: Guardrail, observation: Observation, blank: Reading) -> None:
        """Account for a slot, before the models learn from it."""
        objective, paid, played = self._objective, self.problem.cost(observation), blank.played
        if not (played.whole and played.target.max() >= 0):
            self._account.enter(paid, paid)
            return
        situation = self._situation(blank.time, observation.context, blank.measured)
        guard = Guard(guardrail, situation, self._failures.chances(blank.time, [], [])[0], played)
        if not differing(played, guard.baseline).size:
            self._account.enter(paid, None)
        elif not all(model.readings for model in objective.costs.values()):
            self._account.enter(paid, paid)
        else:
            self._account.enter(paid, guard.reference() + objective.unmodelled(observation, blank))
            if self.problem.failure_cost is None:  # then a lost task is in no history, but it must not be free
                self._account.regression += int(blank.lost.sum()) * self.problem.charge(objective.usual)


def _same_baseline(old: Guardrail | None, new: Guardrail | None) -> bool:
    """Credit earned against one baseline is void against another. Devices that join or leave do not void it."""
    if old is None or new is None:
        return False
    return all(new.baseline.get(name, action) == action for name, action in old.baseline.items())
