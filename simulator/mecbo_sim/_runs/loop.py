"""The slot loop: context, decision, outcome, feedback. A race plays several contenders in step."""

import time
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import count, islice
from math import nan
from typing import Any, Self

import numpy as np

from mecbo.typing import Floats, Json
from mecbo_sim._runs.contenders import Contender, Controller, Decider, Rule
from mecbo_sim._worlds.base import ContinuousWorld, Delivery, Outcome, Scenario, stream

Figures = dict[str, float]
Replies = list[tuple[Any, Json]]  # each an answer, and its feedback


@dataclass(frozen=True)
class Run:
    """One contender on one seed.

    Attributes
    ----------
    name, seed
        Who played, and on which seed.
    figures
        An array, with a value a slot, for each of the scenario's metrics, of which `cost` is the score. There are also
        `seconds` (spent deciding and learning), `measured` (the cost that was reported), and `predicted`, `low` and
        `high` (NaN where there was no prediction).

    Examples
    --------
    >>> from mecbo_sim import load_scenario
    >>> scenario = load_scenario("battery", {"slots": 5})
    >>> local = play(scenario, "all-local")
    >>> local.figures["cost"].shape, local.excess(play(scenario, "informed")) > 100
    ((5,), True)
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
    """Play a scenario once, in this process.

    Parameters
    ----------
    scenario
        From `load_scenario`.
    contender
        A rule's or a controller's name, a controller's settings, or a `Peer`. By default, the default controller.
    seed
        Fixes the network and the contender's own draws. Every contender meets the same network on one seed.

    Examples
    --------
    >>> from mecbo_sim import load_scenario
    >>> play(load_scenario("battery", {"slots": 5}), {"kind": "mab", "levels": 3}, seed=1).name
    'mab'
    """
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
    world, channel = scenario.world(seed), _FeedbackChannel(scenario.delivery, seed)
    with contender.enter(world, seed) as decider:
        if not isinstance(contender, Rule) and (log := world.log()):
            decider.learn_log(log)
        if isinstance(world, ContinuousWorld):
            yield from _play_tasks(world, decider, channel)
        problem = world.problem
        for slot in count():
            context = world.step()
            if world.problem is not problem:
                problem = world.problem
                decider.change_problem(problem)
            answer, seconds = _ask(decider, context)
            outcome = world.play(answer.decision)
            seconds += _tell(decider, channel.exchange(slot, [(answer, outcome.feedback)]))
            yield _row(outcome, answer, seconds, outcome.feedback.get("cost", nan))


def _play_tasks(world: ContinuousWorld, decider: Decider, channel: "_FeedbackChannel") -> Iterator[Figures]:
    """Figures in the order of arrival. Tasks go on arriving while an earlier one's are waited for."""
    in_flight: dict[int, tuple[Any, float]] = {}
    rows: dict[int, Figures] = {}
    due = 0
    for slot in count():
        context, replies = world.step(), []
        for begun, outcome in world.ended():
            answer, seconds = in_flight.pop(begun)
            rows[begun] = _row(outcome, answer, seconds, outcome.figures["cost"])
            replies.append((answer, outcome.feedback))
        learning = _tell(decider, channel.exchange(slot, replies))
        while due in rows:
            yield rows.pop(due)
            due += 1
        answer, deciding = _ask(decider, context)
        in_flight[slot] = answer, learning + deciding
        world.play(answer.decision)


def _row(outcome: Outcome, answer: Any, seconds: float, measured: float) -> Figures:
    prediction = getattr(answer, "prediction", None) or {}
    return outcome.figures | {
        "seconds": seconds,
        "measured": measured,
        "predicted": prediction.get("cost", nan),
        "low": prediction.get("low", nan),
        "high": prediction.get("high", nan),
    }


def _ask(decider: Decider, context: Json | None) -> tuple[Any, float]:
    """Its answer, and the seconds that it took."""
    start = time.perf_counter()
    return decider.suggest(context), time.perf_counter() - start


def _tell(decider: Decider, arrived: Replies) -> float:
    """Returns the seconds that it took."""
    start = time.perf_counter()
    for answer, feedback in arrived:
        decider.observe(answer, **feedback)
    return time.perf_counter() - start


class _FeedbackChannel:
    """Carries feedback to the controller, losing and delaying the same slots for every contender."""

    def __init__(self, delivery: Delivery, seed: int) -> None:
        self._delivery = delivery
        self._rng = stream(seed, "delivery")
        self._due: defaultdict[int, Replies] = defaultdict(list)

    def exchange(self, slot: int, sent: Replies) -> Replies:
        """Take the feedback that is sent in this slot, and hand over all that arrives in it."""
        delivery = self._delivery
        for answer, feedback in sent:
            lost, failed, wait = self._rng.random(3).tolist()
            if lost >= delivery.lost:
                late = int(wait * (2 * delivery.late + 1)) if delivery.shuffled else delivery.late
                self._due[slot + late].append((answer, {"failed": True} if failed < delivery.failed else feedback))
        return self._due.pop(slot, [])


class Race:
    """Several contenders on one seed, a slot at a time, beside the scenario's simple rules and references.

    Leaving its `with` block ends every run. A slot takes at least `pace_s` seconds.
    """

    def __init__(self, scenario: Scenario, contenders: Sequence[Contender], seed: int, pace_s: float = 0) -> None:
        entered = {contender.name: contender for contender in contenders}
        for rule in (*scenario.simple_rules, scenario.reference, scenario.optimum, *scenario.extra_references):
            entered.setdefault(rule, Rule(rule))
        self.seed, self.pace_s = seed, pace_s
        self._stack = ExitStack()
        self._players: dict[str, Iterator[Figures]] = {
            name: self._stack.enter_context(closing(play_slots(scenario, contender, seed)))
            for name, contender in entered.items()
        }
        self._learners = [name for name, contender in entered.items() if not isinstance(contender, Rule)]
        self._slots: dict[str, list[Figures]] = {name: [] for name in entered}
        self._due = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def step(self) -> None:
        self._wait()
        for name, player in self._players.items():
            self._slots[name].append(next(player))

    def runs(self) -> list[Run]:
        return [Run.from_slots(name, self.seed, slots) for name, slots in self._slots.items()]

    def go_on(self, before_slot: Callable[[], None]) -> None:
        """Keep the learners playing until interrupted, recording nothing."""
        while self._learners:
            before_slot()
            self._wait()
            for name in self._learners:
                next(self._players[name])

    def _wait(self) -> None:
        if (early := self._due - time.monotonic()) > 0:
            time.sleep(early)
        self._due = time.monotonic() + self.pace_s
