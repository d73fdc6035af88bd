"""The two optima that the routing and convex worlds are measured against."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from itertools import count, islice
from typing import Any, ClassVar

from mecbo.typing import Floats
from mecbo_sim._world import Scenario

OPTIMA = {
    "per-slot": "The least cost that meets this slot's constraints, knowing the slot in advance.",
    "offline": "The least total cost that meets the constraints summed over the run, knowing every slot in advance.",
}
# Under a maximum delay, this many take about a gigabyte.
MAX_OFFLINE_VARIABLES = 250_000


class AgainstOptima(Scenario):
    usual_rule: ClassVar[tuple[str, str]]
    """The fixed rule's name, and what it does."""

    @property
    @abstractmethod
    def dimensions(self) -> int:
        """The numbers in one decision."""

    @property
    def offline_slots(self) -> int:
        return min(self.slots, max(MAX_OFFLINE_VARIABLES // self.dimensions, 1))

    @property
    def rules(self) -> Mapping[str, str]:
        return dict([self.usual_rule]) | OPTIMA

    @property
    def fixed_rule(self) -> str:
        return self.usual_rule[0]

    @property
    def reference(self) -> str:
        return "per-slot"

    @property
    def optimum(self) -> str:
        return "per-slot"

    @property
    def extra_references(self) -> tuple[str, ...]:
        return ("offline",)

    def notes(self) -> list[str]:
        if self.offline_slots == self.slots:
            return []
        return [f"The run is too large for one programme, so offline plans {self.offline_slots} slots at a time."]


class OfflinePlan:
    """Solves the `future` so many slots at a time, as their decisions are asked for."""

    def __init__(self, future: Iterator[Any], slots: int, solve: Callable[[list[Any]], Floats]) -> None:
        self._pieces = (solve(list(islice(future, slots))) for _ in count())
        self._slots, self._solved = slots, 0

    def decision(self, slot: int) -> Floats:
        piece, place = divmod(slot, self._slots)
        while self._solved <= piece:
            self._plan, self._solved = next(self._pieces), self._solved + 1
        return self._plan[place]
