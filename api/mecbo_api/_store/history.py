"""Reads a deployment's slots, whether they are in rows or sealed in blocks.

Another process may seal slots at any moment. They only ever move from rows to blocks, so whatever reads the rows
first and the blocks second misses none.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

from sqlalchemy import BigInteger, Row, and_, bindparam, select

from mecbo.typing import Json
from mecbo.validation import LAST_SLOT
from mecbo_api._json import dump
from mecbo_api._store import queries
from mecbo_api._store.blocks import FIELDS, unpack_block, unpack_numbers
from mecbo_api._store.database import Database
from mecbo_api._store.sealing import request_digest
from mecbo_api._store.tables import blocks, records, suggestions

_ROWS_AT_ONCE = 25
_BLOCKS_AT_ONCE = 100

_b, _s, _r = blocks.c, suggestions.c, records.c


class Sealed(SimpleNamespace):
    """Fields out of a block, which read as those of a row do."""

    @property
    def _mapping(self) -> Json:
        return vars(self)


Stored = Row[Any] | Sealed


def unseal(block: bytes, names: Iterable[str] = FIELDS, only: set[int] | None = None) -> list[Sealed]:
    fields = unpack_block(block, {"slot", *names})
    places = [place for place, slot in enumerate(fields["slot"]) if only is None or slot in only]
    return [Sealed(**{name: values[place] for name, values in fields.items()}) for place in places]


def suggestion_in(slot: Sealed) -> Sealed:
    """As a row of `queries.FOLLOWED`."""
    return Sealed(**{name: value for name, value in vars(slot).items() if name not in ("type", "body")})


def record_in(slot: Sealed) -> Sealed:
    """As a row of `records`, or of `queries.RECORDS`."""
    return Sealed(**vars(slot) | {"position": slot.observed_position, "at": slot.observed_at})


class History(NamedTuple):
    """A slot is a suggestion and its feedback, if any has come, with the columns of `queries.SLOTS`."""

    database: Database
    number: int

    def slot(self, slot: int) -> Stored | None:
        if rows := self._all(queries.SLOT, slot=slot):
            return rows[0]
        return next(
            (each for block in self._all(queries.BLOCK, slot=slot) for each in unseal(block.data, only={slot})), None
        )

    def by_request(self, request_id: str) -> Stored | None:
        for found in self._all(
            queries.BY_REQUEST, request_id=request_id, digest=request_digest(self.number, request_id)
        ):
            stored = self.slot(found.slot)
            if stored and stored.request_id == request_id:
                return stored
        return None

    def after(self, last: int) -> Iterator[Stored]:
        """The later slots, in order."""
        while True:
            if found := self._all(queries.BLOCK, slot=last + 1):
                [block] = found
                slots: list[Stored] = [each for each in unseal(block.data) if each.slot > last]
                slots += self._all(queries.SLOTS_BETWEEN, after=last, last=block.last_slot)
                yield from sorted(slots, key=lambda each: each.slot)
                last = block.last_slot
                continue
            rows = self._all(queries.SLOTS_AFTER, after=last, limit=_ROWS_AT_ONCE)
            if self._all(queries.SEALED_TO)[0][0] > last:
                continue
            if not rows:
                return
            yield from rows
            last = rows[-1].slot

    def among(self, slots: Sequence[int], *columns: Any) -> list[Stored]:
        """Those of these slots that exist, in order, with these columns."""
        # Unless the slots are named on both sides, PostgreSQL reads all the deployment's records.
        # They are written into the statement, so that it cannot reuse a plan from when the table was small.
        among = bindparam("slots", slots, BigInteger, expanding=True, literal_execute=True)
        answers = and_(_r.deployment == _s.deployment, _r.slot == _s.slot, _r.slot.in_(among))
        query = select(_s.slot, *columns).select_from(suggestions.outerjoin(records, answers))
        found: list[Stored] = [*self.database.all(query.where(_s.deployment == self.number, _s.slot.in_(among)))]
        if lacking := set(slots) - {row.slot for row in found}:
            for block in self._blocks(_b.data, (each.last_slot for each in self._nearest(lacking))):
                found += unseal(block.data, (column.name for column in columns), lacking)
        return sorted(found, key=lambda each: each.slot)

    def numbers(self, first: int, last: int, count: int, *, newest: bool = False) -> list[int]:
        """The oldest or newest `count` slots from `first` to `last`, in order."""
        rows, listed = queries.NEWEST if newest else queries.OLDEST
        found = {row.slot for row in self._all(rows, first=first, last=last, limit=count)}
        if len(found) == count:  # no slot beyond these is wanted
            first, last = (min(found), last) if newest else (first, max(found))
        low, high, sealed = first, self._all(queries.BLOCK_END, slot=last)[0][0] or last, 0
        while sealed < count and (page := self._all(listed, first=low, last=high, limit=min(count, _BLOCKS_AT_ONCE))):
            slots = [slot for block in page for slot in unpack_numbers(block.slots) if first <= slot <= last]
            found.update(slots)
            sealed += len(slots)
            low, high = (low, page[-1].last_slot - 1) if newest else (page[-1].last_slot + 1, high)
        return sorted(sorted(found, reverse=newest)[:count])

    def at_or_after(self, probes: Iterable[int]) -> list[int]:
        """The slots that come first from each of these on, in order and each once."""
        nearest = self._nearest(probes)
        listed = self._blocks(_b.slots, (each.last_slot for each in nearest))
        sealed = {block.last_slot: unpack_numbers(block.slots) for block in listed}
        found = set()
        for each in nearest:
            slots = sealed.get(each.last_slot, [])
            place = bisect_left(slots, each.probe)
            found.add(min([*slots[place : place + 1], LAST_SLOT + 1 if each.slot is None else each.slot]))
        return sorted(found - {LAST_SLOT + 1})

    def _nearest(self, probes: Iterable[int]) -> Sequence[Row[Any]]:
        return self._all(queries.NEAREST[self.database.is_sqlite], probes=dump(sorted(probes)))

    def _blocks(self, column: Any, last_slots: Iterable[int | None]) -> Iterator[Row[Any]]:
        keys = sorted({each for each in last_slots if each is not None})
        for start in range(0, len(keys), _BLOCKS_AT_ONCE):
            named = _b.last_slot.in_(keys[start : start + _BLOCKS_AT_ONCE])
            yield from self.database.all(select(_b.last_slot, column).where(_b.deployment == self.number, named))

    def _all(self, query: Any, **values: Any) -> Sequence[Row[Any]]:
        return self.database.all(query, owner=self.number, **values)


class SealedRecords:
    """For one pass through the records in order of position. It reads each block once, when the pass gets to it."""

    def __init__(self, rows: Callable[..., Sequence[Row[Any]]]) -> None:
        self._rows = rows
        self._listed_to: int | None = None
        self._unread: list[Row[Any]] = []  # the next one last
        self._read: dict[int, Sealed] = {}

    def take(self, positions: set[int]) -> list[Sealed]:
        """Those that are sealed, of positions that were not found in rows."""
        first, last = min(positions), max(positions)
        self._read_blocks(first, last)
        if not positions <= self._read.keys():  # they may have been sealed since the blocks were listed
            self._list_blocks(first)
            self._read_blocks(first, last)
        return [self._read.pop(each) for each in positions if each in self._read]

    def _list_blocks(self, first: int) -> None:
        if self._listed_to is None:
            listed = self._rows(queries.BLOCKS_FROM_POSITION, position=first)
        else:
            listed = self._rows(queries.BLOCKS_AFTER, after=self._listed_to)
        self._listed_to = max((each.last_slot for each in listed), default=self._listed_to)
        self._unread = sorted([*self._unread, *listed], key=lambda each: -each.first_position)

    def _read_blocks(self, first: int, last: int) -> None:
        while self._unread and self._unread[-1].first_position <= last:
            for block in self._rows(queries.BLOCK, slot=self._unread.pop().last_slot):
                parts = (part(slot) for slot in unseal(block.data) for part in (suggestion_in, record_in))
                self._read |= {each.position: each for each in parts if (each.position or 0) >= first}
