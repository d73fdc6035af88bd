"""One contender on one seed, as a job."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from mecbo.typing import Json
from mecbo_sim._contenders import Contender, Decider, Peer, Rule
from mecbo_sim._loop import play
from mecbo_sim._world import Scenario, World

# Outside optimisers use process-wide generators and settings, and a Dask worker may have several threads.
_ONE_PEER = threading.Lock()


def trial(scenario: Scenario, contender: Contender, seed: int) -> Json:
    """A run's figures. A learner's `seconds` are CPU time, so that runs which share a core do not inflate them."""
    if isinstance(contender, Rule):
        return play(scenario, contender, seed).figures
    clocked = _Clocked(contender)
    with _ONE_PEER if isinstance(contender, Peer) else nullcontext():
        return play(scenario, clocked, seed).figures | {"seconds": np.array(clocked.seconds)}


class _Clocked(Contender):
    def __init__(self, contender: Contender) -> None:
        self.name, self._contender = contender.name, contender
        self.seconds: list[float] = []

    @contextmanager
    def enter(self, world: World, seed: int) -> Iterator[Decider]:
        with self._contender.enter(world, seed) as self._decider:
            yield self

    def suggest(self, context: Json | None) -> Any:
        start = time.thread_time()
        answer = self._decider.suggest(context)
        self.seconds.append(time.thread_time() - start)
        return answer

    def observe(self, answer: Any, /, **feedback: Any) -> None:
        start = time.thread_time()
        self._decider.observe(answer, **feedback)
        self.seconds[-1] += time.thread_time() - start

    def change_problem(self, problem: Json) -> None:
        self._decider.change_problem(problem)

    def learn_log(self, data: bytes) -> None:
        self._decider.learn_log(data)
