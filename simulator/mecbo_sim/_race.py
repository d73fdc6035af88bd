"""Several contenders on one seed, a slot at a time, beside the scenario's fixed rule and references."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import Self

from mecbo_sim._contenders import Contender, Rule
from mecbo_sim._loop import Figures, Run, play_slots
from mecbo_sim._world import Scenario


class Race:
    """Leaving its `with` block ends every run. A slot takes at least `pace_s` seconds."""

    def __init__(self, scenario: Scenario, contenders: Sequence[Contender], seed: int, pace_s: float = 0) -> None:
        field = {contender.name: contender for contender in contenders}
        for rule in (scenario.fixed_rule, scenario.reference, scenario.optimum, *scenario.extra_references):
            field.setdefault(rule, Rule(rule))
        self.seed, self.pace_s = seed, pace_s
        self._stack = ExitStack()
        self._players: dict[str, Iterator[Figures]] = {
            name: self._stack.enter_context(closing(play_slots(scenario, contender, seed)))
            for name, contender in field.items()
        }
        self._learners = [name for name, contender in field.items() if not isinstance(contender, Rule)]
        self._slots: dict[str, list[Figures]] = {name: [] for name in field}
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
