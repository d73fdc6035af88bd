"""All that the controller believes, and how each dispatch and each answer changes it."""

import math
from statistics import median
from typing import NamedTuple

import numpy as np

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
from mecbo.tasks._thompson.regression import Regression, Task
from mecbo.tasks._thompson.saved import Saved
from mecbo.typing import Floats, Ints, Json

_LAG_SMOOTHING = 0.05
_PLAUSIBLE = 3.0  # deviations within which a timeout is put down to a long delay, and not to a fault
_BEYOND_TIMEOUT = 1.2
_LEAST_BOLDNESS, _WIDEST_SAMPLE = 0.2, 2.0
_RARE_ZEROS = 0.02
_FADE_EVERY, _TAILS_KEPT = 64, 0.99
_NO_LUCK = np.zeros((0, 0))


class Situation(NamedTuple):
    """One task, as each target would receive it."""

    task: Task
    waits: Floats
    delay: Floats
    """The coefficients of the delay's regression. Those of the others follow."""
    failure: Floats
    metrics: dict[str, Floats]


class Forecasts(NamedTuple):
    metrics: dict[str, Forecast]
    failure: Floats
    harm: Floats
    """The delay that a task would add to later ones."""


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
        self, context: Json, now_s: float, counts: Floats, rng: np.random.Generator, *, may_be_bold: bool = False
    ) -> Situation:
        task, rates = self._read(self.queues, context, now_s, counts)
        size, spreads = len(self.knobs.names), self._spreads(rng, may_be_bold)
        # A large task teaches no more than a small one, and a mistake with it costs more.
        spreads *= min(max(self.covariates.relative_amount(context) ** -self._h.thrift, 0.3), 1.2)

        def draw(regression: Regression) -> Floats:
            coefficients = regression.draw(task, size, self.clock, spreads, rng)
            return coefficients if self.knobs.mask is None else coefficients * self.knobs.mask

        delay, luck = draw(self.delay.regression), rng.gumbel(size=self.delay.evidence.shape)
        waits = self._waits(self.queues, task, now_s, self.delay.transfers(delay), rates, luck)
        weight = self._h.stall * self.failures.diligence**2
        q.add_stalls(waits, self.queues.rows, now_s, self.timeout, self._problem.space.local, weight)
        metrics = {name: draw(model.regression) for name, model in self.metrics.items()}
        return Situation(task, waits, delay, draw(self.failures.regression), metrics)

    def _spreads(self, rng: np.random.Generator, may_be_bold: bool) -> Floats:
        """At how many deviations each target is sampled. More where it has gone unused, so that it is tried again in
        the context and at the setting where it may most plausibly be best."""
        h, tried = self._h, self.failures.outages.last_tried.tolist()
        share = h.bold_share * max(h.slow_time / (h.slow_time + self.clock), _LEAST_BOLDNESS)
        is_bold = may_be_bold and rng.random() < share
        least, time = h.bold_exploration if is_bold else h.exploration, h.neglect * len(tried)
        widened = (h.exploration * math.sqrt(1 + (self.clock - 1 - each) / time) if each else 0.0 for each in tried)
        return np.array([min(max(each, least), _WIDEST_SAMPLE) for each in widened])

    def forecast(self, situation: Situation, basis: Floats) -> Forecasts:
        delay, harm = self.delay.forecast(situation.delay, basis, situation.waits, self._problem.space.local)
        metrics = {DELAY: delay}
        for name, model in self.metrics.items():
            metrics[name] = model.forecast(situation.metrics[name], basis)
        return Forecasts(
            metrics, self.failures.forecast(situation.failure, basis, self.clock, delay, self.timeout), harm
        )

    def deviation(self, situation: Situation, metric: str, target: int, basis: Floats) -> float:
        """Of one option's metric, noise and uncertainty together, on the scale of its forecast's `spread`."""
        if self.knobs.mask is not None:
            basis = basis * self.knobs.mask[target, 0]
        if metric in self.metrics:
            return self.metrics[metric].deviation(situation.task, target, basis, self.clock)
        wait, local = situation.waits[0, target], self._problem.space.local
        return self.delay.expect(situation.task, target, basis, self.clock, wait, local)[-1]

    def dispatch(self, slot: int, context: Json, decision: Json, now_s: float, counts: Floats | None) -> None:
        """Note that a task was sent. One from a log has no `counts`."""
        queues = self.logged if counts is None else self.queues
        target = self._problem.space.target_index[decision["target"]]
        self._note(context)
        task, rates = self._read(queues, context, now_s, counts)
        basis, local = self.knobs.at(decision["knobs"]), self._problem.space.local
        moments = self.delay.regression.moments(task, target, basis, self.clock)
        transfers = np.full(len(rates) - 1, self.delay.transfer(moments[0]))
        wait = self._waits(queues, task, now_s, transfers, rates, _NO_LUCK, target)[0, target]
        latency, upload, work, middle, spread, deviation = self.delay.describe(*moments, target, wait, local)
        arrival = latency + upload + wait[q.BACKLOG]
        due = 3 * max(self.lag, 0.0) or (0.0 if self.delay.first else math.inf)
        if self.delay.first:
            due += min(middle * math.exp(min(self._h.overdue * deviation, 5.0)), self.timeout)
        times = now_s, now_s + middle, latency, upload, 0.0, arrival, work
        row = [slot, target, task.device, q.OPEN, *times, spread, due, self.clock]
        for index in queues.add(row, task.covariates[target, LOAD : LOAD + q.ACTIVITIES]).tolist():
            self.failures.note_silence(int(queues.rows[index, q.TARGET]), queues.rows[index, q.WHEN], overdue=True)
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

    def learn(self, slot: int, context: Json, decision: Json, feedback: Json, heard_s: float, counts: Floats) -> None:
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
            self.failures.learn(task, known, basis, self.clock, when, failed=True, was_overdue=was_overdue)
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
        counts: Floats | None,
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
            task, row = self.covariates.read(context), queues.rows[index]
            when, was_overdue = row[q.WHEN], row[q.STATE] == q.OVERDUE and row[q.TARGET] == target
            task.covariates[target, LOAD : LOAD + q.ACTIVITIES], row[q.TARGET] = row[q.ACTIVITY :], target
            row[q.STATE] = q.GONE
            self.failures.told_late += was_overdue
            if counts is not None and outcome == "ok":
                self._note_lag(heard_s - row[q.SENT] - measured.get(DELAY, 0.0))
        restarts = self._restarts()
        delay = self._usable_delay(outcome, measured.get(DELAY), target)
        was_slow = bool(delay) and self._learn_delay(queues, index, task, target, basis, delay, outcome, heard_s)
        failed = outcome != "ok" and not was_slow
        self.failures.learn(task, target, basis, self.clock, when, failed=failed, was_overdue=was_overdue)
        if outcome == "ok":
            self.knobs.note_answer(basis)
            for name, model in self.metrics.items():
                if name in measured:
                    model.learn(task, target, basis, self.clock, measured[name])
        if self._restarts() != restarts:  # what the other targets had answered is forgotten, so they count as untried
            others = np.arange(len(self._problem.targets)) != target
            self.failures.outages.note_try(np.flatnonzero(self.failures.has_succeeded & others), 0)

    def _restarts(self) -> tuple[int, ...]:
        return self.delay.restarts, *(model.restarts for model in self.metrics.values())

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
        task: Task,
        target: int,
        basis: Floats,
        delay: float,
        outcome: str,
        heard_s: float,
    ) -> bool:
        """Returns whether the delay was taken for that of a task that ran."""
        local, row = self._problem.space.local, queues.rows[index] if index >= 0 else None
        if outcome == "ok" and (factor := self._anchor(delay)):
            self.queues.rescale(factor)
        if row is None:
            met = q.met_nothing()
        else:
            met = q.look_back(queues.rows, index, row[q.SENT] + delay, heard_s, self.failures.patience, local)
        if outcome == "timeout":
            surprise = self.delay.surprise(task, target, basis, self.clock, met, local, delay * _BEYOND_TIMEOUT)
            if surprise < 0:  # a lower bound under the forecast says nothing new
                return delay * _BEYOND_TIMEOUT > self.timeout
            if surprise > _PLAUSIBLE:
                return False
        radio = self.delay.learn(
            task, target, basis, self.clock, met, local, delay * (1 if outcome == "ok" else _BEYOND_TIMEOUT)
        )
        if row is not None:
            end = row[q.SENT] + delay
            row[q.STATE], row[q.RADIO] = q.DONE, radio
            row[q.END] = min(end, max(heard_s, row[q.SENT])) if queues is self.queues else end
            row[q.ARRIVAL] = min(row[q.ARRIVAL], 0.9 * delay)
        return True

    def _anchor(self, delay: float) -> float:
        """The factor by which the unit of delay has changed, or zero."""
        was_first, factor = not self.delay.first, self.delay.anchor(delay)
        return factor if was_first or factor != 1 else 0.0

    def _note_lag(self, lag: float) -> None:
        lag = max(lag, 0.0)
        self.lag = lag if self.lag < 0 else self.lag + _LAG_SMOOTHING * (lag - self.lag)

    def _read(self, queues: q.Queues, context: Json, now_s: float, counts: Floats | None) -> tuple[Task, Floats]:
        task, local = self.covariates.read(context), self._problem.space.local
        rates = queues.describe(task.covariates, now_s, task.device, local, self.delay.unit, self.failures.patience)
        if counts is not None and queues.is_full:
            task.covariates[:, LOAD] = np.log1p(counts)
        return task, rates

    def _waits(
        self, queues: q.Queues, task: Task, now_s: float, transfers: Floats, rates: Floats, luck: Floats, only: int = -1
    ) -> Floats:
        delay, local = self.delay, self._problem.space.local
        timing = now_s, max(self.lag, 0.0), self.failures.patience
        return q.look_ahead(
            queues.rows,
            *timing,
            task.device,
            local,
            delay.evidence,
            luck,
            delay.radio_evidence > 0,
            transfers,
            rates,
            only,
        )

    def _note(self, context: Json) -> None:
        admitted, reframed = self.covariates.note(context, self.clock)
        if reframed:
            self._lay_out(np.arange(len(self._problem.targets)))
        for group, row in admitted:
            for regression in self._regressions():
                regression.admit(group, row)

    def _regressions(self) -> list[Regression]:
        return [self.delay.regression, self.failures.regression, *(each.regression for each in self.metrics.values())]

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
