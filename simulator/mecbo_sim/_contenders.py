"""What decides in a run: a fixed rule, a controller behind a service, or anything else with a learner's methods."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from mecbo import Learner
from mecbo.hosting import read_controller
from mecbo.typing import Json
from mecbo_sim._world import World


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
        return nullcontext(_Follower(lambda: world.rule(self.name)))


@dataclass
class Peer(Contender):
    """An outside optimiser. `build(problem, seed)` makes its decider, which sees only what a controller sees."""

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
class _Follower:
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
