"""What passes between a controller and its caller. Contexts, decisions and feedback are plain JSON values."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from mecbo.typing import Json


class Proposal(NamedTuple):
    """A controller's answer for one slot."""

    decision: Json
    memo: Json | None = None
    """What learning will need later, such as the probabilities that a draw came from. Never shown to the caller."""
    prediction: Json | None = None
    """`{"cost", "low", "high"}`: the cost expected of the decision, and a 90 % interval for what will be measured."""


@dataclass(frozen=True, slots=True)
class Suggestion:
    """A decision that was handed out, with all that it takes to learn from its feedback."""

    slot: int
    context: Json
    decision: Json
    memo: Json | None = None
    prediction: Json | None = None
    notes: Json | None = None
    """The supervisor's: the decision's place in a holdout, and the controls that bore on it."""


@dataclass(frozen=True, slots=True)
class Observation:
    """One slot's outcome.

    It may come late, and may name parts that the problem has since lost. A logged slot has no
    `suggested` and no `memo`, and its `slot` is negative if it lies before the first suggestion.
    """

    slot: int
    context: Json
    decision: Json
    """What was really applied."""
    feedback: Json
    suggested: Json | None = None
    memo: Json | None = None
    notes: Json | None = None


class Reasons(NamedTuple):
    """Why a controller chose as it did, as far as it can say."""

    explored: bool | None = None
    """Whether it left the best known decision in order to learn."""
    costs: Any = None
    """Each target's predicted cost: for tasks a list in the problem's order, for offloading by device and target."""
    ruled_out: dict[str, str] | None = None
    """What it held against targets: `failing`, `full`, `guardrail`, `budget` or `switch_cost`."""


class Alert(NamedTuple):
    """Something that needs an operator's attention now."""

    code: str
    message: str
