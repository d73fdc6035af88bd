"""Reads what was really done in stored slots."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mecbo.hosting import KINDS
from mecbo.typing import Json
from mecbo_api._dashboard._sampling import Span
from mecbo_api._json import load
from mecbo_api._store._tables import records, suggestions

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
