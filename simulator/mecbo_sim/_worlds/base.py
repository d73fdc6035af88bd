"""What a kind of world supplies, so that the slot loop, table, CSV and chart have no branch on kind."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from mecbo import InvalidInput
from mecbo.typing import Json
from mecbo.validation import Schema

MAX_SLOTS = 10_000_000
Share = Annotated[float, Field(ge=0, le=1)]


class Metric(NamedTuple):
    """A figure that a world reports every slot."""

    key: str
    label: str
    unit: str = ""
    summary: Literal["mean", "last", "p99"] = "mean"
    """How a run is summed up. `last` suits a figure that accumulates by itself, such as fit."""
    limit: float | None = None
    """A budget on the summary. A run that passes it cannot win."""

    @property
    def heading(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label


class Outcome(NamedTuple):
    """What came of one decision."""

    feedback: Json
    """What the controller may be told."""
    figures: dict[str, float]
    """A value for each of the scenario's metrics. The controller never sees them."""


class Delivery(Schema):
    """What goes wrong with feedback on its way to the controller."""

    lost: Share = 0.0
    failed: Share = 0.0
    late: Annotated[int, Field(ge=0, le=100_000)] = 0
    shuffled: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.shuffled and not self.late:
            raise InvalidInput("shuffled", "needs feedback that is late, since prompt feedback cannot change order")
        return self


Title = Annotated[str, Field(min_length=1, max_length=1000)]


class Columns(Schema):
    """Which column of a data file to read, where its titles leave that open. Each is a title, or a number from 1."""

    price: Title | None = None
    arrivals: Title | None = None
    signal: Title | None = None
    time: Title | None = None

    def chosen(self, *roles: str) -> dict[str, str]:
        return {role: title for role in roles if (title := getattr(self, role))}


# The entries of a scenario's `data` that each of `Columns` is for.
COLUMN_FILES = {
    "price": ["prices"],
    "arrivals": ["arrivals"],
    "signal": ["traces"],
    "time": ["prices", "arrivals", "traces"],
}


class World(ABC):
    """One seed of a scenario. What it draws never depends on what is decided, and it can be played for ever."""

    problem: Json
    """The definition that holds now. `step` replaces the object when the network changes."""

    @abstractmethod
    def step(self) -> Json | None:
        """Move to the next slot, and return its context."""

    @abstractmethod
    def play(self, decision: Json) -> Outcome:
        """Carry out this slot's decision."""

    @abstractmethod
    def rule(self, name: str) -> Json:
        """What one of the scenario's `rules` decides in this slot."""

    def meet(self, controller: str) -> None:  # noqa: B027 (most worlds need not know)
        """Learn which controller will decide, for a world in which some are told more than others."""

    def log(self) -> bytes | None:
        """A log of past slots to learn from before the first, if the scenario asks for one."""
        return None


class ContinuousWorld(World):
    """A slot is one task's arrival, and its outcome is known only when the task ends, which every task does."""

    @abstractmethod
    def play(self, decision: Json) -> Outcome:
        """Send this slot's task on its way. The outcome is empty."""

    @abstractmethod
    def ended(self) -> list[tuple[int, Outcome]]:
        """The slot and the outcome of each task that ended between the last arrival and this one, in order."""


class Scenario(Schema):
    """The contents of a scenario file."""

    kind: str
    name: str = "scenario"
    description: str = ""
    held_out: bool = False
    slots: Annotated[int, Field(ge=1, le=MAX_SLOTS)] = 200
    delivery: Delivery = Delivery()
    columns: Columns = Columns()

    regret_metric: ClassVar[str] = "cost"
    """The metric in which a run is compared with the `optimum` rule."""
    debt_metric: ClassVar[str | None] = None
    """The metric, such as backlog, without which cost means nothing: a learner that serves nothing is free."""

    @abstractmethod
    def world(self, seed: int) -> World:
        """A new world, before its first slot."""

    @property
    @abstractmethod
    def metrics(self) -> tuple[Metric, ...]:
        """What each slot reports. The first has the key `cost`, and is what decisions are scored by."""

    @property
    @abstractmethod
    def rules(self) -> Mapping[str, str]:
        """The policies that need no learning, each with a sentence on what it does."""

    @property
    @abstractmethod
    def fixed_rule(self) -> str:
        """The rule that an operator would use without us. Every comparison shows it."""

    @property
    def simple_rules(self) -> tuple[str, ...]:
        """All the rules that an operator could run, `fixed_rule` among them. A verdict is against the best."""
        return (self.fixed_rule,)

    @property
    @abstractmethod
    def reference(self) -> str:
        """The rule that excess cost is measured against."""

    @property
    @abstractmethod
    def optimum(self) -> str:
        """The rule that regret is measured against."""

    @property
    def extra_references(self) -> tuple[str, ...]:
        """More rules that know too much to compete, and are shown in every comparison."""
        return ()

    def notes(self) -> list[str]:
        """What a reader of the results must know, such as that generated data stood in for real files."""
        return []

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        data = getattr(self, "data", None)
        for role in self.columns.chosen(*COLUMN_FILES):
            if not any(getattr(data, file, None) for file in COLUMN_FILES[role]):
                raise InvalidInput(
                    f"columns.{role}", f"needs a file to read: give --{' or --'.join(COLUMN_FILES[role])}"
                )
        return self


def stream(seed: int, purpose: str) -> np.random.Generator:
    """A generator for one purpose, so that switching a fault on leaves every other draw as it was."""
    return np.random.default_rng([seed, *purpose.encode()])
