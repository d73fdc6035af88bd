"""Picks a bounded number of slots from a history of any length, in time that does not depend on that length."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Annotated, Any, NamedTuple

from pydantic import Field
from sqlalchemy import Row

from mecbo import InvalidInput
from mecbo.hosting import KINDS, marks
from mecbo.typing import Json
from mecbo.validation import LAST_SLOT, Slot, parse
from mecbo_api._deployments.requests import could_exist, no_deployment
from mecbo_api._json import load
from mecbo_api._store import queries
from mecbo_api._store.database import Database
from mecbo_api._store.history import History, Stored
from mecbo_api._store.tables import records, suggestions

_s, _r = suggestions.c, records.c
_Latest = Annotated[int, Field(ge=1, le=100_000)]
_PRIME = 1_000_003


class Span(NamedTuple):
    """A deployment's stored slots from `first` to `last`. With none, `last` is less than `first`."""

    database: Database
    deployment: Row[Any]
    first: int
    last: int

    @classmethod
    def read(cls, database: Database, id: str, first: int | None, last: int | None, latest: int | None) -> "Span":
        """`latest` keeps only that many suggestions, from the end."""
        first, last = parse(Slot | None, first, "first"), parse(Slot | None, last, "last")
        latest = parse(_Latest | None, latest, "latest")
        if first is not None and last is not None and first > last:
            raise InvalidInput("first", f"must be at most last ({last}), not {first}")
        deployment = database.first(queries.DEPLOYMENT, id=could_exist(id))
        if deployment is None:
            raise no_deployment(id)
        asked = cls(database, deployment, first or 0, LAST_SLOT if last is None else last)
        if not (newest := asked.newest(latest or 1)):
            return asked._replace(first=0, last=-1)
        oldest = newest if latest else asked.following(asked.first - 1, 1)
        return asked._replace(first=(oldest or newest)[0], last=newest[-1])

    def sample(self, most: int) -> tuple[list[int], int]:
        """Every slot if there are at most `most`, and else about that many, one from each stride. Also the stride."""
        if len(every := self.following(self.first - 1, most + 1)) <= most:
            return every, 1
        stride = steady_stride(self.last - self.first + 1, most)
        # Strides count from slot 0, so the same slots are picked as the history grows. The place within
        # each stride varies, or a daily or alternating pattern could look flat.
        strides = range(self.first // stride + 1, self.last // stride + 1)
        probes = (each * stride + (each * 7919) ** 2 % _PRIME % stride for each in strides)
        picked = [slot for slot in self._history.at_or_after(probes) if slot < self.last]
        return [
            self.first,
            *(next(group) for _, group in groupby(picked, lambda slot: slot // stride)),
            self.last,
        ], stride

    def newest(self, count: int) -> list[int]:
        return self._history.numbers(self.first, self.last, count, newest=True)

    def following(self, slot: int, count: int) -> list[int]:
        return self._history.numbers(slot + 1, self.last, count)

    def rows(self, slots: Sequence[int], *columns: Any) -> Sequence[Stored]:
        """These slots in order, with columns of the suggestion and of its feedback."""
        return self._history.among(slots, *columns)

    def slot_text(self) -> int:
        """About how many characters a slot takes as text."""
        rows = self.rows(self.newest(3), _s.context, _s.decision, _s.memo, _r.body)
        return max((len(row.context + row.decision + (row.memo or "") + (row.body or "")) for row in rows), default=1)

    def problem(self) -> Json:
        found = self.database.first(queries.PROBLEM, owner=self.deployment.number, revision=self.deployment.revision)
        if found is None:
            raise no_deployment(self.deployment.id)
        return load(found.definition)

    @property
    def _history(self) -> History:
        return History(self.database, self.deployment.number)


def steady_stride(length: int, most: int) -> int:
    """The least of 2, 3, 4, 6, 8, 12, 16… that is enough, so that it seldom changes while a page is open."""
    needed = -(-length // most)
    power = 1 << (needed - 1).bit_length()
    return power * 3 // 4 if power * 3 // 4 >= needed else power


_ROWS_AT_ONCE = 50


class Played(NamedTuple):
    slot: int
    suggested: Json
    applied: Json
    feedback: Json


def played(span: Span, slots: Sequence[int]) -> Iterator[Played]:
    # How feedback overrides a decision depends on the kind alone, so the definition need not be read.
    problem = KINDS[span.deployment.kind].problem.model_construct()
    for start in range(0, len(slots), _ROWS_AT_ONCE):
        for row in span.rows(slots[start : start + _ROWS_AT_ONCE], suggestions.c.decision, records.c.body):
            suggested, feedback = load(row.decision), load(row.body) or {}
            yield Played(row.slot, suggested, problem.applied(suggested, feedback), feedback)


def made_by(notes: str | None) -> str | None:
    """`holdout`, `paused` or `explored`, unless it was the controller's usual decision."""
    return next(iter(marks(load(notes))), None)
