"""All that the controller believes, and how each dispatch and each answer changes it."""

import math
from collections.abc import Callable
from statistics import median
from typing import NamedTuple

import numpy as np

from mecbo._bayes.compiled import kernel
from mecbo._bayes.failures import TRIED
from mecbo.tasks._definition import DELAY
from mecbo.tasks._problem import TasksProblem
from mecbo.tasks._thompson import queues as q
from mecbo.tasks._thompson.covariates import LOAD, Covariates
from mecbo.tasks._thompson.delay import DelayModel
from mecbo.tasks._thompson.failures import FailureModel
from mecbo.tasks._thompson.hyperparameters import Hyperparameters
from mecbo.tasks._thompson.knobs import KnobBasis
from mecbo.tasks._thompson.measured import Forecast
from mecbo.tasks._thompson.metric import MetricModel
from mecbo.tasks._thompson.priors import delay_terms, failure_terms, metric_terms
from mecbo.tasks._thompson.regression import Option, Regression, Task
from mecbo.tasks._thompson.saved import Saved
from mecbo.typing import Floats, Ints, Json

_LAG_SMOOTHING = 0.05
_PLAUSIBLE = 3.0  # deviations within which a timeout is put down to a long delay, and not to a fault
_BEYOND_TIMEOUT = 1.2
_LEAST_BOLDNESS, _WIDEST_SAMPLE = 0.2, 2.0
_RARE_ZEROS = 0.02
_FADE_EVERY, _TAILS_KEPT = 64, 0.99
Counts = Callable[[], list[int]]
"""Gives each target's tasks in flight, which stand in for the load once the queues' table is full."""


class Situation(NamedTuple):
    """One task, as each target would receive it."""

    task: Task
    waits: Floats
    delay: Floats
    """The coefficients of the delay's regression. Those of the others follow."""
    failure: Floats
    metrics: list[Floats]


class Forecasts(NamedTuple):
    metrics: dict[str, Forecast]
    failure: Floats
    harm: Floats
    """The delay that a task would add to later ones."""
    hang: Floats
    """(T,): how long a failure would take."""


class Beliefs(Saved):
    saved = (
        "clock",
        "covariates",
        "knobs",
        "queues",
        "logged",
        "delay",
        "failures",
        "lag",
        "timeouts",
        "last_delay",
        "delays_told",
    )

    def __init__(self, problem: TasksProblem, hyperparameters: Hyperparameters) -> None:
        self._h, self._problem = hyperparameters, problem
        self.clock = 1.0
        """Decisions made and logged. Drift runs by it, so a caller's slots may leap."""
        self.covariates, self.knobs = Covariates(problem.space), KnobBasis(problem, hyperparameters.knob_roughness)
        self.queues, self.logged = q.Queues(0), q.Queues(0)  # a log has a clock of its own
        self.delay, self.failures = DelayModel(hyperparameters), FailureModel(hyperparameters)
        self.metrics: dict[str, MetricModel] = {}
        self.lag = -1.0
        """How long an answer takes to come after its task has ended. Negative until one has."""
        self.timeouts: list[float] = []
        self.last_delay = 0.0
        self.delays_told = [0, 0]  # those of zero, and all
        self._carry_over(np.full(len(problem.targets), -1))

    def change(self, problem: TasksProblem) -> None:
        old = np.array([self._problem.space.target_index.get(name, -1) for name in problem.space.targets])
        self._problem = problem
        self.covariates.forget_errors()
        self.covariates.lay_out(problem.space)
        self.knobs.lay_out(problem)
        self.knobs.incumbents = problem.space.middle.copy()
        if len(self.knobs.centre) != len(self.knobs.names):
            self.knobs.centre_on_middle()
        for group in self.covariates.shed():
            for regression in self._regressions():
                regression.drop(group)
        self._carry_over(old)

    def save(self) -> Json:
        return super().save() | {"metrics": {name: model.save() for name, model in self.metrics.items()}}

    def load(self, state: Json) -> None:
        super().load(state)
        self.covariates.lay_out(self._problem.space)
        self.knobs.lay_out(self._problem)
        self.metrics = {name: MetricModel(self._h) for name in state["metrics"]}
        for name, model in self.metrics.items():
            model.load(state["metrics"][name])

    @property
    def timeout(self) -> float:
        """The problem's, or else the delay at which tasks have been seen to time out."""
        return self._problem.timeout_s or (median(self.timeouts) if self.timeouts else math.inf)

    def situation(
        self, context: Json, now_s: float, counts: Counts, rng: np.random.Generator, *, may_be_bold: bool = False
    ) -> Situation:
        h, delay, clock, mask = self._h, self.delay, self.clock, self.knobs.mask
        task, present, rates = self._read(self.queues, context, now_s, counts)
        share = h.bold_share * max(h.slow_time / (h.slow_time + clock), _LEAST_BOLDNESS)
        least = h.bold_exploration if may_be_bold and rng.random() < share else h.exploration
        # A large task teaches no more than a small one, and a mistake with it costs more.
        thrift = min(max(self.covariates.relative_amount(context) ** -h.thrift, 0.3), 1.2)
        spreads = _spreads(self.failures.outages.table, clock, h.exploration, h.neglect, least, thrift)
        models: tuple[Regression | MetricModel, ...] = (
            delay.regression,
            self.failures.regression,
            *self.metrics.values(),
        )
        draws = [each.draw(task, len(self.knobs.names), clock, spreads, rng) for each in models]
        delays, failures, *metrics = draws if mask is None else (draw * mask for draw in draws)
        waits = q.look_ahead(
            self.queues.rows,
            present,
            delay.evidence,
            delay.radio_evidence > 0,
            rng.random(len(spreads)),
            delay.transfers(delays),
            rates,
            h.stall * self.failures.diligence**2,
            self.timeout,
        )
        return Situation(task, waits, delays, failures, metrics)

    def forecast(self, situation: Situation, basis: Floats) -> Forecasts:
        delay, harm = self.delay.forecast(situation.delay, basis, situation.waits, self._problem.space.local)
        metrics = {DELAY: delay}
        for (name, model), coefficients in zip(self.metrics.items(), situation.metrics, strict=True):
            metrics[name] = model.forecast(coefficients, basis)
        return Forecasts(
            metrics,
            self.failures.forecast(situation.failure, basis, self.clock, delay, self.timeout),
            harm,
            self.failures.hang,
        )

    def deviation(self, situation: Situation, metric: str, target: int, basis: Floats) -> float:
        """Of one option's metric, noise and uncertainty together, on the scale of its forecast's `spread`."""
        if self.knobs.mask is not None:
            basis = basis * self.knobs.mask[target, 0]
        option = *situation.task, target, basis, self.clock
        if metric in self.metrics:
            return self.metrics[metric].deviation(option, target)
        return self.delay.expect(option, situation.waits[0, target], self._problem.space.local)[-1]

    def dispatch(self, slot: int, context: Json, decision: Json, now_s: float, counts: Counts | None) -> None:
        """Note that a task was sent. One from a log has no `counts`."""
        queues = self.logged if counts is None else self.queues
        target = self._problem.space.target_index[decision["target"]]
        self._note(context)
        (task, present, _), delay = self._read(queues, context, now_s, counts), self.delay
        mean, covariance = delay.parts((*task, target, self.knobs.at(decision["knobs"]), self.clock))
        shares_radio, local = delay.radio_evidence > 0, self._problem.space.local
        wait = q.likeliest_wait(queues.rows, present, delay.evidence, shares_radio, target, delay.transfer(mean))
        latency, upload, work, middle, spread, deviation = delay.describe(mean, covariance, target, wait, local)
        due = 3 * max(self.lag, 0.0) or (0.0 if delay.first else math.inf)
        if delay.first:
            due += min(middle * math.exp(min(self._h.overdue * deviation, 5.0)), self.timeout)
        times = now_s, now_s + middle, latency, upload, 0.0, latency + upload + wait.item(q.BACKLOG), work
        row = slot, target, task.device, q.OPEN, *times, spread, due, self.clock
        for silent, when in queues.add(row, task.covariates):
            self.failures.note_silence(int(silent), when, overdue=True)
        self.failures.note_dispatch(target, self.clock)
        self.knobs.note(target, decision["knobs"])
        self.clock += 1
        if not self.clock % _FADE_EVERY:
            for model in (self.delay, *self.metrics.values()):
                model.tails.fade(_TAILS_KEPT)

    def learn_logged(self, context: Json, decision: Json, feedback: Json) -> None:
        time_s = context.get("time_s", -math.inf)
        if not time_s >= self.logged.last_sent.max() or "time_s" not in context:
            self.logged.clear()
        slot, time_s = self.logged.sent, context.get("time_s", 0.0)
        self.dispatch(slot, context, decision, time_s, None)
        self._learn(self.logged, slot, context, decision, feedback, time_s, None)

    def learn(self, slot: int, context: Json, decision: Json, feedback: Json, heard_s: float, counts: Counts) -> None:
        """`heard_s` is the latest time known to have passed."""
        self._learn(self.queues, slot, context, decision, feedback, heard_s, counts)

    def lose(self, slot: int, target: str, device: str, *, timed_out: bool) -> None:
        """A task was closed with no measurement, or given up. If `timed_out`, the problem says that it failed."""
        index, known = self.queues.find(slot), self._problem.space.target_index.get(target)
        row = self.queues.rows[index] if index >= 0 else None
        when, was_overdue = (self.clock, False) if row is None else (row[q.WHEN], row[q.STATE] == q.OVERDUE)
        if row is not None:
            row[q.STATE] = q.GONE
        if known is not None and timed_out:
            task, basis = self.covariates.read({"device": device}), self.knobs.at({})
            self.failures.learn((*task, known, basis, self.clock), known, when, failed=True, was_overdue=was_overdue)
            self.failures.note_failure(known, when, self.clock, self.timeout, timed_out=True)
        elif known is not None and row is not None and not was_overdue:
            self.failures.note_silence(known, when, overdue=False)

    def _learn(
        self,
        queues: q.Queues,
        slot: int,
        context: Json,
        decision: Json,
        feedback: Json,
        heard_s: float,
        counts: Counts | None,
    ) -> None:
        index, target = queues.find(slot), self._problem.space.target_index.get(decision["target"])
        if target is None:
            if index >= 0:
                queues.rows[index, q.STATE] = q.GONE
            return
        outcome, measured = feedback.get("outcome", "ok"), feedback.get("metrics", {})
        basis = self.knobs.at(decision["knobs"])
        if index < 0:  # it has left the table, so the present load stands in for what it met
            task, when, was_overdue = self._read(queues, context, heard_s, counts)[0], self.clock, False
        else:
            task, row = self.covariates.read(context), queues.close(index, target)
            when, was_overdue = row[q.WHEN], row[q.STATE] == q.OVERDUE and row[q.TARGET] == target
            task.covariates[target, LOAD : LOAD + q.ACTIVITIES] = row[q.ACTIVITY :]
            self.failures.told_late += was_overdue
            if counts is not None and outcome == "ok":
                self._note_lag(heard_s - row[q.SENT] - measured.get(DELAY, 0.0))
        restarts, option = self._restarts(), (*task, target, basis, self.clock)
        delay = self._usable_delay(outcome, measured.get(DELAY), target)
        error = self._learn_delay(queues, index, option, target, delay, outcome, heard_s) if delay else None
        errors, failed = {} if error is None else {DELAY: error}, outcome != "ok" and error is None
        self.failures.learn(option, target, when, failed=failed, was_overdue=was_overdue)
        if failed:
            took_s = measured.get(DELAY, 0.0)
            self.failures.note_failure(target, when, self.clock, took_s, timed_out=outcome == "timeout")
        if outcome == "ok":
            self.knobs.note_answer(basis)
            for name, model in self.metrics.items():
                if name in measured:
                    errors[name] = model.learn(option, target, measured[name])
        for name, error in errors.items():
            if self.covariates.note_error(context, f"{target} {name}", error, self._h.lack_of_fit):
                self._lay_out(np.arange(len(self._problem.targets)))
        if self._restarts() != restarts:  # what the other targets had answered is forgotten, so they count as untried
            others = np.arange(len(self._problem.targets)) != target
            self.failures.outages.note_try(np.flatnonzero(self.failures.has_succeeded & others), 0)

    def _restarts(self) -> list[int]:
        return [model.restarts for model in (self.delay, *self.metrics.values())]

    def _usable_delay(self, outcome: str, delay: float | None, target: int) -> float:
        """Zero where the delay has no logarithm, or tells nothing of a task that runs."""
        if outcome == "timeout":
            if delay and delay >= self.last_delay:  # a shorter one was cut off for another reason
                self.timeouts = [*self.timeouts[-4:], delay]
            return (delay or self._problem.timeout_s or 0.0) if self.delay.first else 0.0
        if outcome == "error" or delay is None:
            return 0.0
        if self.timeouts and delay > median(self.timeouts):
            self.timeouts = self.timeouts[1:]
        self.last_delay = delay
        self.delays_told[0] += not delay
        self.delays_told[1] += 1
        if self._delay_is_plain() != (DELAY in self.metrics):
            self._carry_over(np.arange(len(self._problem.targets)))
        return delay

    def _learn_delay(
        self,
        queues: q.Queues,
        index: int,
        option: Option,
        target: int,
        delay: float,
        outcome: str,
        heard_s: float,
    ) -> float | None:
        """Returns the delay's standardised error, or None if it was not taken for that of a task that ran."""
        local = self._problem.space.local
        if outcome == "ok" and (factor := self._anchor(delay)):
            self.queues.rescale(factor)
        if index < 0:
            met = q.met_nothing()
        else:
            met = q.look_back(queues.rows, index, delay, heard_s, self.failures.patience, local)
        if outcome == "timeout":
            surprise = self.delay.surprise(option, target, met, local, delay * _BEYOND_TIMEOUT)
            if surprise < 0:  # a lower bound under the forecast says nothing new
                return 0.0 if delay * _BEYOND_TIMEOUT > self.timeout else None
            if surprise > _PLAUSIBLE:
                return None
        error, radio = self.delay.learn(option, target, met, local, delay * (1 if outcome == "ok" else _BEYOND_TIMEOUT))
        if index >= 0:
            queues.finish(index, delay, radio, heard_s if queues is self.queues else math.inf)
        return error

    def _anchor(self, delay: float) -> float:
        """The factor by which the unit of delay has changed, or zero."""
        was_first, factor = not self.delay.first, self.delay.anchor(delay)
        return factor if was_first or factor != 1 else 0.0

    def _note_lag(self, lag: float) -> None:
        lag = max(lag, 0.0)
        self.lag = lag if self.lag < 0 else self.lag + _LAG_SMOOTHING * (lag - self.lag)

    def _read(
        self, queues: q.Queues, context: Json, now_s: float, counts: Counts | None
    ) -> tuple[Task, q.Present, Floats]:
        task = self.covariates.read(context)
        present = now_s, max(self.lag, 0.0), self.failures.patience, task.device, self._problem.space.local
        rates = queues.describe(task.covariates, present, self.delay.unit)
        if counts and queues.is_full:
            task.covariates[:, LOAD] = np.log1p(counts())
        return task, present, rates

    def _note(self, context: Json) -> None:
        admitted, reframed = self.covariates.note(context, self.clock)
        if reframed:
            self._lay_out(np.arange(len(self._problem.targets)))
        for group, row in admitted:
            for regression in self._regressions():
                regression.admit(group, row)

    def _regressions(self) -> list[Regression]:
        return [self.delay.regression, self.failures.regression, *[each.regression for each in self.metrics.values()]]

    def _delay_is_plain(self) -> bool:
        """Delays that are often zero need a model that takes no logarithm."""
        return self.delays_told[0] > _RARE_ZEROS * self.delays_told[1]

    def _carry_over(self, old_targets: Ints) -> None:
        problem = self._problem
        for part in (self.queues, self.logged, self.delay, self.failures):
            part.carry_over(old_targets)
        for model in self.metrics.values():
            model.carry_over(old_targets)
        wanted = sorted({*problem.weights, *(budget.metric for budget in problem.budgets)})
        self.metrics = {name: self.metrics[name] for name in wanted if name in self.metrics}
        if not self._delay_is_plain():
            self.metrics.pop(DELAY, None)
        self._lay_out(old_targets)
        for name in wanted:
            if name not in self.metrics and (name != DELAY or self._delay_is_plain()):
                self.metrics[name] = self._new_metric()

    def _new_metric(self) -> MetricModel:
        model, unknown = MetricModel(self._h), np.full(len(self._problem.targets), -1)
        model.carry_over(unknown)
        terms = metric_terms(self.covariates, self.knobs, self._h)
        model.regression.lay_out(terms, self.covariates.names, self.knobs.names, unknown, self._h.level_time)
        for group, row in self.covariates.last_rows():
            model.regression.admit(group, row)
        return model

    def _lay_out(self, old_targets: Ints) -> None:
        covariates, knobs, h = self.covariates, self.knobs, self._h
        priors = [delay_terms, failure_terms] + [metric_terms] * len(self.metrics)
        for regression, terms in zip(self._regressions(), priors, strict=True):
            regression.lay_out(terms(covariates, knobs, h), covariates.names, knobs.names, old_targets, h.level_time)


@kernel
def _spreads(outages: Floats, now: float, exploration: float, neglect: float, least: float, scale: float) -> Floats:
    """At how many deviations each target is sampled.

    More where it has gone unused, so that it is tried again in the context and at the setting where it may most
    plausibly be best.
    """
    spreads = np.empty(len(outages))
    for n, tried in enumerate(outages[:, TRIED]):
        widened = exploration * math.sqrt(1 + (now - 1 - tried) / (neglect * len(outages))) if tried else 0.0
        spreads[n] = scale * min(max(widened, least), _WIDEST_SAMPLE)
    return spreads
