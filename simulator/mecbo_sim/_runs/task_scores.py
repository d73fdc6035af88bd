"""A run on a task scenario, in the three figures by which controllers of tasks are compared."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mecbo.typing import Json
from mecbo_sim._runs.contenders import Contender
from mecbo_sim._runs.loop import Run, play
from mecbo_sim._worlds.base import Scenario
from mecbo_sim._worlds.tasks.families import TASKS, draw


class Score(NamedTuple):
    excess: float
    """Mean cost above the informed policy's, in percent."""
    p99: float
    """The cost's 99th percentile, as a multiple of the informed policy's."""
    kept: float
    """How nearly the worst budget was kept: 0.98 is 2 % short. At most 1."""


def score(scenario: Scenario, run: Run, reference: Run) -> Score:
    used = [np.nanmean(run.figures[each.key]) / each.limit for each in scenario.metrics if each.limit]
    own, best = (np.percentile(each.figures["cost"], 99) for each in (run, reference))
    return Score(run.excess(reference), float(1 + (own - best) / abs(best)), float(2 - max([1.0, *used])))


def score_on_family(family: str, seed: int, contender: Contender | Json | str | None, slots: int = TASKS) -> Score:
    scenario = draw(family, seed, slots)
    return score(scenario, play(scenario, contender, seed), _reference(family, seed, slots))


@lru_cache(256)
def _reference(family: str, seed: int, slots: int) -> Run:
    return play(scenario := draw(family, seed, slots), scenario.reference, seed)
