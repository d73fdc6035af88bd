"""Picks a bounded number of slots from a history of any length, in time that does not depend on that length."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, NamedTuple

from pydantic import Field
from sqlalchemy import BigInteger, Row, Select, and_, bindparam, literal, select

from mecbo import InvalidInput
from mecbo.hosting import KINDS, marks
from mecbo.typing import Json
from mecbo.validation import LAST_SLOT, Slot, parse
from mecbo_api._deployments.requests import could_exist, no_deployment
from mecbo_api._json import load
from mecbo_api._store import queries
from mecbo_api._store.database import Database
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
        start = asked._slots().order_by(_s.slot).limit(1)
        end = asked._slots().order_by(_s.slot.desc()).limit(1)
        ends = {"first": start, "last": end, "cut": end.offset(latest - 1) if latest else start}
        [found] = database.all(select(*(each.scalar_subquery().label(name) for name, each in ends.items())))
        if found.last is None:
            return asked._replace(first=0, last=-1)
        return asked._replace(first=found.cut or found.first, last=found.last)

    def sample(self, most: int) -> tuple[list[int], int]:
        """Every slot if there are at most `most`, and else about that many, one from each stride. Also the stride."""
        every = self.database.all(self._slots().order_by(_s.slot).limit(most + 1))
        if len(every) <= most:
            return [row.slot for row in every], 1
        stride = steady_stride(self.last - self.first + 1, most)
        walk = select(literal(self.first, BigInteger).label("slot")).cte("walk", recursive=True)
        # Strides count from slot 0, so the same slots are picked as the history grows. The place within
        # each stride varies, or a daily or alternating pattern could look flat.
        next_stride = walk.c.slot // literal(stride, BigInteger) + 1
        scrambled = next_stride % _PRIME * 7919 % _PRIME
        probe = next_stride * stride + scrambled * scrambled % _PRIME % stride
        # One bound on the slot, so that the index is entered at the probe.
        found = select(_s.slot).where(_s.deployment == self.deployment.number, _s.slot >= probe)
        step = found.order_by(_s.slot).limit(1).correlate(walk).scalar_subquery()
        walk = walk.union_all(select(step).select_from(walk).where(walk.c.slot < self.last))
        picked = self.database.all(select(walk.c.slot).where(walk.c.slot < self.last).order_by(walk.c.slot))
        return [*(row.slot for row in picked), self.last], stride

    def newest(self, count: int) -> list[int]:
        return [row.slot for row in self.database.all(self._slots().order_by(_s.slot.desc()).limit(count))][::-1]

    def following(self, slot: int, count: int) -> list[int]:
        later = self._replace(first=slot + 1)._slots()
        return [row.slot for row in self.database.all(later.order_by(_s.slot).limit(count))]

    def rows(self, slots: Sequence[int], *columns: Any) -> Sequence[Row[Any]]:
        """These slots in order, with columns of the suggestion and of its feedback."""
        # Unless the slots are named on both sides, PostgreSQL reads all the deployment's records.
        # They are written into the statement, so that it cannot reuse a plan from when the table was small.
        among = bindparam("slots", slots, BigInteger, expanding=True, literal_execute=True)
        answers = and_(_r.deployment == _s.deployment, _r.slot == _s.slot, _r.slot.in_(among))
        query = select(_s.slot, *columns).select_from(suggestions.outerjoin(records, answers))
        owned = _s.deployment == self.deployment.number
        return self.database.all(query.where(owned, _s.slot.in_(among)).order_by(_s.slot))

    def slot_text(self) -> int:
        """About how many characters a slot takes as text."""
        rows = self.rows(self.newest(3), _s.context, _s.decision, _s.memo, _r.body)
        return max((len(row.context + row.decision + (row.memo or "") + (row.body or "")) for row in rows), default=1)

    def problem(self) -> Json:
        found = self.database.first(queries.PROBLEM, owner=self.deployment.number, revision=self.deployment.revision)
        if found is None:
            raise no_deployment(self.deployment.id)
        return load(found.definition)

    def _slots(self) -> Select[Any]:
        return select(_s.slot).where(_s.deployment == self.deployment.number, _s.slot.between(self.first, self.last))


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
