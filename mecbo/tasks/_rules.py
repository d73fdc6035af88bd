"""The load balancers' rules, as controllers. They choose a target, and keep every knob fixed."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from mecbo._core.controller import Options
from mecbo._core.errors import InvalidInput
from mecbo._core.records import Observation, Proposal, Reasons, Suggestion
from mecbo._core.validation import Positive
from mecbo.tasks._controller import TasksController
from mecbo.tasks._definition import DELAY, Settings
from mecbo.tasks._in_flight import Sent
from mecbo.tasks._problem import TasksProblem
from mecbo.typing import Floats, Ints, Json


class RuleOptions(Options):
    knobs: Settings = {}
    """The value at which to hold each knob. By default, its middle one."""


class Rule(TasksController):
    options_type: ClassVar[type[RuleOptions]] = RuleOptions

    def check_problem(self, problem: TasksProblem) -> None:
        super().check_problem(problem)
        for name in self.options.knobs.keys() - problem.knobs.keys():
            raise InvalidInput("controller.knobs", f"there is no knob {name!r}")
        if self.options.knobs:
            for target in np.flatnonzero(problem.space.usable).tolist():
                problem.check_baseline(self._decision(problem, target), "controller")

    def suggest(self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator) -> Proposal:
        is_open, counts = self.open_targets(context)
        decision = self._decision(self.problem, self._choose(np.flatnonzero(is_open), counts, context, rng))
        full = [self.space.targets[n] for n in np.flatnonzero(counts >= self.space.capacity)]
        return Proposal(decision, {"full": full} if full else None)

    exploit = suggest  # a rule does not explore

    @staticmethod
    def explain(memo: Json) -> Reasons:
        return Reasons(ruled_out=dict.fromkeys(memo["full"], "full"))

    def _decision(self, problem: TasksProblem, target: int) -> Json:
        decision = problem.space.decision(target, problem.space.middle[target])
        knobs = {name: self.options.knobs.get(name, value) for name, value in decision["knobs"].items()}
        return decision | {"knobs": knobs}

    @abstractmethod
    def _choose(self, targets: Ints, counts: Floats, context: Json, rng: np.random.Generator) -> int:
        """One of `targets`, given the tasks in flight on every target."""


class Random(Rule):
    """A uniformly random target."""

    def _choose(self, targets: Ints, counts: Floats, context: Json, rng: np.random.Generator) -> int:
        return targets[rng.integers(len(targets))]


class RoundRobin(Rule):
    """Each target in turn, passing over those that cannot take the task."""

    _last = ""

    def _choose(self, targets: Ints, counts: Floats, context: Json, rng: np.random.Generator) -> int:
        later = targets[targets > self.space.target_index.get(self._last, -1)]
        return (later if later.size else targets)[0]

    def follow(self, suggestion: Suggestion) -> None:
        super().follow(suggestion)
        self._last = suggestion.decision["target"]

    def save(self) -> Json:
        return super().save() | {"last": self._last}

    def load(self, state: Json) -> None:
        super().load(state)
        self._last = state["last"]


class LeastOutstanding(Rule):
    """The target with the fewest tasks in flight, as nginx's `least_conn`. Ties fall at random."""

    def _choose(self, targets: Ints, counts: Floats, context: Json, rng: np.random.Generator) -> int:
        return targets[(counts[targets] + rng.random(len(targets))).argmin()]


class PeakEwmaOptions(RuleOptions):
    decay_s: Positive = 10.0
    """τ, the time over which a delay is forgotten."""
    default_delay_s: Positive = 0.03
    """What is assumed of a target that has not yet answered."""
    two_choices: bool = True
    """Compare two targets drawn at random, as Linkerd does. If false, compare them all."""


class PeakEwma(Rule):
    """Linkerd's rule: the lower of (smoothed delay) × (tasks in flight + 1).

    A delay d above the estimate e replaces it. A lower one gives e ← w·e + (1 − w)·d with w = exp(−Δt/τ), and in
    between the estimate decays towards zero, so that a target which was slow is tried again. Linkerd leaves failures
    to a circuit breaker. Here a failed task counts as `timeout_s`, or without one as ten times the estimate.
    """

    options_type = PeakEwmaOptions
    _FAILURE_MULTIPLE = 10.0

    def __init__(self, problem: TasksProblem, options: PeakEwmaOptions, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._estimates: dict[str, list[float]] = {}  # each target's delay, and when it was set

    def _choose(self, targets: Ints, counts: Floats, context: Json, rng: np.random.Generator) -> int:
        now, drawn = self._in_flight.now(context), rng.permutation(targets)[: 2 if self.options.two_choices else None]
        return min(drawn, key=lambda n: self._decayed(self.space.targets[n], now)[0] * (counts[n] + 1))

    def observe(self, observation: Observation) -> None:
        super().observe(observation)
        target, delay = observation.decision["target"], observation.feedback.get("metrics", {}).get(DELAY)
        if observation.feedback.get("outcome", "ok") != "ok":
            self._note_failure(target, delay or 0.0)
        elif delay is not None:
            self._note(target, delay)

    def observe_failure(self, suggestion: Suggestion) -> None:
        super().observe_failure(suggestion)
        self._note_failure(suggestion.decision["target"], 0.0)

    def change(self, problem: TasksProblem) -> None:
        super().change(problem)
        self._estimates = {name: each for name, each in self._estimates.items() if name in self.space.target_index}

    def save(self) -> Json:
        return super().save() | {"estimates": {name: list(each) for name, each in self._estimates.items()}}

    def load(self, state: Json) -> None:
        super().load(state)
        self._estimates = dict(state["estimates"])

    def _give_up(self, slot: int, sent: Sent) -> None:
        self._note_failure(sent.target, 0.0)

    def _note_failure(self, target: str, delay: float) -> None:
        # Of the best target's estimate, or a run of failures would multiply its own without bound.
        usual = min((estimate for estimate, _ in self._estimates.values()), default=self.options.default_delay_s)
        self._note(target, max(delay, self.problem.timeout_s or min(self._FAILURE_MULTIPLE * usual, 60.0)))

    def _note(self, target: str, delay: float) -> None:
        now = self._in_flight.clock_s or 0.0
        estimate, kept = self._decayed(target, now)
        if target in self.space.target_index:
            self._estimates[target] = [delay if delay > estimate else estimate + (1 - kept) * delay, now]

    def _decayed(self, target: str, now: float) -> tuple[float, float]:
        estimate, since = self._estimates.get(target, (self.options.default_delay_s, 0.0))
        kept = math.exp(-(now - since) / self.options.decay_s)
        return estimate * kept, kept


RULE_CLASSES: dict[str, type[Rule]] = {
    "round-robin": RoundRobin,
    "least-outstanding": LeastOutstanding,
    "peak-ewma": PeakEwma,
    "random": Random,
}
