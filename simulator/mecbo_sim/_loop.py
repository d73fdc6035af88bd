"""The slot loop: context, decision, outcome, feedback."""

import time
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass
from itertools import count, islice
from math import nan
from typing import Any

import numpy as np

from mecbo.typing import Floats, Json
from mecbo_sim._contenders import Contender, Controller, Rule
from mecbo_sim._world import Delivery, Scenario, stream

Figures = dict[str, float]


@dataclass(frozen=True)
class Run:
    """One contender on one seed.

    `figures` holds a value per slot for each of the scenario's metrics, and for `seconds` (spent deciding and
    learning), `measured` (the cost that was reported) and `predicted`, `low` and `high` (NaN if there was none).
    """

    name: str
    seed: int
    figures: dict[str, Floats]

    @classmethod
    def from_slots(cls, name: str, seed: int, slots: Iterable[Figures]) -> "Run":
        rows = list(slots)
        return cls(name, seed, {key: np.array([row[key] for row in rows]) for key in rows[0]})

    def excess(self, reference: "Run", *, late: bool = False) -> float:
        """Cost above the reference's, in percent: over the whole run, or if `late` over its second half."""
        first = len(self.figures["cost"]) // 2 if late else 0
        own, best = self.figures["cost"][first:].sum(), reference.figures["cost"][first:].sum()
        return float(100 * (own - best) / abs(best)) if best else nan


def play(scenario: Scenario, contender: Contender | Json | str | None = None, seed: int = 0) -> Run:
    """Play a scenario once. `contender` may be a rule's or a controller's name, or a controller's settings."""
    chosen = as_contender(scenario, contender)
    with closing(play_slots(scenario, chosen, seed)) as slots:
        return Run.from_slots(chosen.name, seed, islice(slots, scenario.slots))


def as_contender(scenario: Scenario, given: Contender | Json | str | None) -> Contender:
    if isinstance(given, Contender):
        return given
    if isinstance(given, str):
        return Rule(given) if given in scenario.rules else Controller(given, {"kind": given})
    return Controller((given or {}).get("kind", "default"), given)


def play_slots(scenario: Scenario, contender: Contender, seed: int) -> Generator[Figures, None, None]:
    """Each slot's figures, for as long as they are asked for. Closing the generator ends the run."""
    world, post = scenario.world(seed), _Post(scenario.delivery, seed)
    with contender.enter(world, seed) as decider:
        problem = world.problem
        if not isinstance(contender, Rule) and (log := world.log()):
            decider.learn_log(log)
        for slot in count():
            context = world.step()
            if world.problem is not problem:
                problem = world.problem
                decider.change_problem(problem)
            answer, seconds = _timed(decider.suggest, context)
            feedback, figures = world.play(answer.decision)
            for answered, arrived in post.exchange(slot, answer, feedback):
                seconds += _timed(decider.observe, answered, **arrived)[1]
            prediction = getattr(answer, "prediction", None) or {}
            yield figures | {
                "seconds": seconds,
                "measured": feedback.get("cost", nan),
                "predicted": prediction.get("cost", nan),
                "low": prediction.get("low", nan),
                "high": prediction.get("high", nan),
            }


def _timed(call: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(*arguments, **keywords), time.perf_counter() - start


class _Post:
    """Carries feedback to the controller, losing and delaying the same slots for every contender."""

    def __init__(self, delivery: Delivery, seed: int) -> None:
        self._delivery = delivery
        self._rng = stream(seed, "delivery")
        self._due: defaultdict[int, list[tuple[Any, Json]]] = defaultdict(list)

    def exchange(self, slot: int, answer: Any, feedback: Json) -> list[tuple[Any, Json]]:
        """Take this slot's feedback, and hand over all that arrives by the slot's end."""
        delivery = self._delivery
        lost, failed, wait = self._rng.random(3).tolist()
        if lost >= delivery.lost:
            late = int(wait * (2 * delivery.late + 1)) if delivery.shuffled else delivery.late
            self._due[slot + late].append((answer, {"failed": True} if failed < delivery.failed else feedback))
        return self._due.pop(slot, [])
