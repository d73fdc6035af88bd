"""What decides in a run: a fixed rule, a controller behind a service, or anything else with a learner's methods."""

import uuid
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from mecbo import Learner, Suggestion
from mecbo.hosting import PENDING_WINDOW, build_controller, read_controller, read_problem
from mecbo.typing import Json
from mecbo_sim._worlds.base import World


class Decider(Protocol):
    """The methods of `mecbo.Learner` that the slot loop calls."""

    def suggest(self, context: Json | None, /) -> Any:
        """An answer with a `decision`, and optionally a `prediction`."""

    @property
    def observe(self) -> Callable[..., object]:
        """Takes an answer, and its feedback as keywords."""

    def change_problem(self, problem: Json, /) -> object: ...

    def learn_log(self, data: bytes, /) -> object: ...


class Contender(ABC):
    name: str

    @abstractmethod
    def enter(self, world: World, seed: int) -> AbstractContextManager[Decider]:
        """A decider for one run, which has learned nothing yet."""


@dataclass
class Rule(Contender):
    """One of the scenario's rules."""

    name: str

    def enter(self, world: World, seed: int) -> AbstractContextManager[Decider]:
        return nullcontext(_RuleDecider(lambda: world.rule(self.name)))


@dataclass
class Peer(Contender):
    """An optimiser from outside mecbo, as a contender for `play`. It sees only what a controller sees.

    Parameters
    ----------
    name
        What its runs are called.
    build
        `build(problem, seed)` returns a new object with the methods of `mecbo.Learner`: `suggest(context)`, whose
        answer has a `decision`, and `observe(answer, **feedback)`. A scenario in which the network changes also calls
        `change_problem(problem)`, and one with a warm start `learn_log(data)`.

    Examples
    --------
    >>> from mecbo import Learner
    >>> from mecbo_sim import load_scenario, play
    >>> peer = Peer("mine", lambda problem, seed: Learner(problem, "random", seed=seed))
    >>> play(load_scenario("battery", {"slots": 5}), peer).name
    'mine'
    """

    name: str
    build: Callable[[Json, int], Decider]

    def enter(self, world: World, seed: int) -> AbstractContextManager[Decider]:
        return nullcontext(self.build(world.problem, seed))


@dataclass
class Controller(Contender):
    """One of mecbo's controllers: on a `service` (a client, or the service itself), or else a `Learner`.

    `settings` of None mean the default. A deployment is deleted after its run unless `keep` is set.
    """

    name: str
    settings: Json | None = None
    service: Any = None
    deployment: str | None = None
    keep: bool = False

    @contextmanager
    def enter(self, world: World, seed: int) -> Iterator[Decider]:
        world.meet(read_controller(self.settings, world.problem["kind"])["kind"])
        if self.service is None:
            yield Learner(world.problem, self.settings, seed=seed)
            return
        deployment = self.deployment or f"sim-{uuid.uuid4().hex[:12]}"
        self.service.create(deployment, world.problem, controller=self.settings, seed=seed)
        try:
            yield _Deployment(self.service, deployment)
        finally:
            if not self.keep:
                # If the server has gone, the error that ended the run says more than this one would.
                with suppress(Exception):
                    self.service.delete(deployment)


class _Answer(NamedTuple):
    decision: Json
    prediction: Json | None = None
    suggestion: str = ""


@dataclass
class _RuleDecider:
    decide: Callable[[], Json]

    def suggest(self, context: Json | None) -> _Answer:
        return _Answer(self.decide())

    def observe(self, answer: _Answer, **feedback: Any) -> None:
        pass

    def change_problem(self, problem: Json) -> None:
        pass

    def learn_log(self, data: bytes) -> None:
        pass


@dataclass
class _Deployment:
    service: Any
    id: str

    def suggest(self, context: Json | None) -> _Answer:
        answer = self.service.suggest(self.id, context)
        return _Answer(answer["decision"], answer.get("prediction"), answer["suggestion"])

    def observe(self, answer: _Answer, **feedback: Any) -> None:
        self.service.observe(self.id, answer.suggestion, **feedback)

    def change_problem(self, problem: Json) -> None:
        self.service.change_problem(self.id, problem)

    def learn_log(self, data: bytes) -> None:
        self.service.learn_log(self.id, data)


class Unchecked(Controller):
    """Decides as a `Learner` would, without the checks of its input, which on a large network outlast the step.

    It is for the saddle-point learners, which draw nothing at random.
    """

    @contextmanager
    def enter(self, world: World, seed: int) -> Iterator[Any]:
        settings = read_controller(self.settings, world.problem["kind"])
        world.meet(settings["kind"])
        yield UncheckedLearner(world.problem, settings)


def unchecked(kind: str, **options: float) -> Unchecked:
    return Unchecked(kind, {"kind": kind, **options})


class UncheckedLearner:
    def __init__(self, problem: Json, settings: Json) -> None:
        definition = read_problem(problem)
        self._controller = build_controller(definition, read_controller(settings, definition.kind), 0)
        self._slot, self._rng = -1, np.random.default_rng(0)
        self._recent: deque[Suggestion | None] = deque(maxlen=PENDING_WINDOW)

    def suggest(self, context: Json | None) -> Suggestion:
        self._slot, context = self._slot + 1, context or {}
        proposal = self._controller.suggest(self._slot, context, list(filter(None, self._recent)), self._rng)
        self._recent.append(suggestion := Suggestion(self._slot, context, *proposal))
        return suggestion

    def observe(self, answer: Suggestion, *, failed: bool = False, **feedback: Any) -> None:
        if (age := self._slot - answer.slot) < len(self._recent):
            self._recent[-1 - age] = None
        if not failed:
            self._controller.observe(self._controller.problem.observation(answer, feedback))

    def status(self) -> Json:
        return self._controller.status()
