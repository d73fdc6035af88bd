"""A controller without the checks of its input, which on a large network take longer than its step."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mecbo import Suggestion
from mecbo.hosting import PENDING_WINDOW, build_controller, read_controller, read_problem
from mecbo.typing import Json
from mecbo_sim._contenders import Controller
from mecbo_sim._world import World


class Direct(Controller):
    """Decides as a `Learner` would. It is for the saddle-point learners, which draw nothing at random."""

    @contextmanager
    def enter(self, world: World, seed: int) -> Iterator[Any]:
        settings = read_controller(self.settings, world.problem["kind"])
        world.meet(settings["kind"])
        yield Stepper(world.problem, settings)


def direct(kind: str, **options: float) -> Direct:
    return Direct(kind, {"kind": kind, **options})


class Stepper:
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
