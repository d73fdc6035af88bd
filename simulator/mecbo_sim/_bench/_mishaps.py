"""A controller to which something happens that no scenario describes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mecbo import Answer, Learner
from mecbo.typing import Json
from mecbo_sim._contenders import Contender, Controller
from mecbo_sim._world import World

WILD_FACTOR = 1e6


@dataclass
class WildCost(Contender):
    """In one slot, it is told a cost a million times the true one."""

    name: str
    controller: Controller
    slot: int

    @contextmanager
    def enter(self, world: World, seed: int) -> Iterator[Any]:
        wild_slot = self.slot

        class Misled(Learner):
            def observe(self, answer: Answer, **feedback: Any) -> None:
                if answer.slot == wild_slot:
                    feedback["cost"] *= WILD_FACTOR
                super().observe(answer, **feedback)

        yield Misled(world.problem, self.controller.settings, seed=seed)


@dataclass
class Redeployed(Contender):
    """When the network changes, a fresh deployment takes its place."""

    name: str
    controller: Controller

    @contextmanager
    def enter(self, world: World, seed: int) -> Iterator[Any]:
        settings = self.controller.settings

        class Forgetful(Learner):
            def change_problem(self, problem: Json) -> None:
                super().__init__(problem, settings, seed=seed)

        yield Forgetful(world.problem, settings, seed=seed)
