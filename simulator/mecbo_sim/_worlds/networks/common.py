"""What these worlds share: their files' values, what a run owes its constraints, and the optima that score it."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from itertools import count, islice
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from mecbo.hosting import import_extra
from mecbo.typing import Floats
from mecbo.validation import Schema
from mecbo_sim._worlds.base import Scenario


def _pair(given: object) -> object:
    return given if isinstance(given, list) else [given, given]


def _rising(ends: list[float]) -> list[float]:
    if ends[0] > ends[1]:
        raise ValueError(f"must give its lower end first: [{ends[1]:g}, {ends[0]:g}]")
    return ends


Size = Annotated[float, Field(ge=1e-15, le=1e15)]
Amount = Annotated[float, Field(ge=0, le=1e15)]
Period = Annotated[float, Field(ge=2, le=1e9)]
# The ends of a uniform draw, or one number for both.
Sizes = Annotated[list[Size], Field(min_length=2, max_length=2), BeforeValidator(_pair), AfterValidator(_rising)]
Amounts = Annotated[list[Amount], Field(min_length=2, max_length=2), BeforeValidator(_pair), AfterValidator(_rising)]


class Wave(Schema):
    """A uniform draw from `range` each slot, plus a sine whose amplitude is `swing`, cut off at zero."""

    range: Amounts = [0.0, 0.0]
    swing: Amount = 0.0

    @property
    def mean(self) -> float:
        return sum(self.range) / 2

    def draw(self, rng: np.random.Generator, sine: Floats) -> Floats:
        return np.maximum(rng.uniform(self.range[0], self.range[1], sine.shape) + self.swing * sine, 0)


def sine(slot: int, period: float, phases: Floats) -> Floats:
    """The papers count slots from 1."""
    return np.sin(2 * np.pi * ((slot + 1) / period + phases))


class Violations:
    """`queues` follow q ← [q + g]⁺, and `fit` is ‖[Σ g]⁺‖. Only the fit lets early slack pay for a later excess."""

    def __init__(self, constraints: int) -> None:
        self.queues, self._totals = np.zeros(constraints), np.zeros(constraints)

    def add(self, violations: Floats) -> None:
        self.queues = np.maximum(self.queues + violations, 0)
        self._totals += violations

    @property
    def fit(self) -> float:
        return float(np.linalg.norm(np.maximum(self._totals, 0)))


def cvxpy() -> Any:
    return import_extra("cvxpy", "sim", "Computing a reference optimum")


def solved(problem: Any, solver: str = "CLARABEL", **options: Any) -> bool:
    """Solve it. False means that it is infeasible."""
    with warnings.catch_warnings():
        # Clarabel's "inaccurate" is still within 5e-5.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.solve(solver=solver, **options)
    return problem.status in cvxpy().settings.SOLUTION_PRESENT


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
