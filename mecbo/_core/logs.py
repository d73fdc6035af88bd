"""What comes of reading a log."""

from collections.abc import Iterable
from typing import NamedTuple

from mecbo._core.errors import quote
from mecbo._core.records import Observation
from mecbo.typing import Json


class Reading(NamedTuple):
    """How a file was understood."""

    used: dict[str, str]
    """The title of the column that gave each field."""
    passed_over: list[str]
    """The titles of the other columns."""
    notes: list[str]
    """Units that were converted, and whatever else was worked out or left out."""

    def __str__(self) -> str:
        used = (quote(title) + ("" if title == name else f" as {name}") for name, title in self.used.items())
        passed = [f"Passed over {', '.join(map(quote, self.passed_over))}."] if self.passed_over else []
        return " ".join([f"Used {', '.join(used)}.", *passed, *self.notes])


class LoggedSlot(NamedTuple):
    """One past slot, read from a log."""

    age: int
    """Slots between this one and the log's last, which has age 0."""
    fingerprint: str
    """Equal for the same slot in another file, however that file was saved."""
    context: Json
    decision: Json
    feedback: Json

    def observation(self, next_slot: int) -> Observation:
        """Logs keep their own clock, so they are placed to end just before the next suggestion."""
        return Observation(next_slot - 1 - self.age, self.context, self.decision, self.feedback)


class Log(list[LoggedSlot]):
    """A log's slots, oldest first."""

    def __init__(self, slots: Iterable[LoggedSlot], reading: Reading) -> None:
        super().__init__(slots)
        self.reading = reading
