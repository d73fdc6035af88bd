"""Checks that an imported deployment is one that calls to the service could have made."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

from sqlalchemy import Row, func, select

from mecbo import InvalidInput, MissingExtra, Problem
from mecbo.hosting import Control
from mecbo.typing import Json
from mecbo.validation import parse
from mecbo_api._deployments.exports import ControlBody, LoggedBody, ProblemBody, Time
from mecbo_api._deployments.live import read_suggestion
from mecbo_api._deployments.replay import load_live, stored_problem
from mecbo_api._errors import ControllerFault, Damaged
from mecbo_api._json import dump, load
from mecbo_api._store import queries
from mecbo_api._store.database import Database
from mecbo_api._store.tables import problems, records, snapshots

_PAGE = 50

ProblemAt = Callable[[int], Problem]


def audit(database: Database, row: Json) -> None:
    @lru_cache(maxsize=4)
    def problem_at(revision: int) -> Problem:
        problem, _ = stored_problem(database, row, revision)
        _require(problem.kind == row["kind"], "has a problem of another kind")
        return problem

    try:
        _check_ends(database, row)
        counts = _check_records(database, row, problem_at)
        answered, context = _check_slots(database, row, problem_at, counts)
        _require(counts["after_cut"] == row["records"] - row["cut"], "lacks some of its records")
        _require(answered == counts["observations"] - counts["logged"] + counts["failed"], "has stray feedback")
        for name in ("suggestions", "observations", "logged", "failed"):
            trimmed = row["cut"] or name == "suggestions"  # retention drops unanswered ones even with no cut
            _require(row[name] >= counts[name] if trimmed else row[name] == counts[name], f"miscounts its {name}")
        _require(row["suggestions"] <= row["next_slot"], "miscounts its suggestions")
        _try_controller(database, row, problem_at(row["revision"]), context)
    except InvalidInput as error:
        if error.field == "export":
            raise
        raise InvalidInput("export", f"holds what the service would refuse ({str(error).rstrip('.')})") from None
    except Damaged as error:
        raise InvalidInput("export", f"lacks its {error.part}") from None
    except ControllerFault:
        raise InvalidInput("export", "holds records that its controller cannot replay") from None


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise InvalidInput("export", fault)


def _check_ends(database: Database, row: Json) -> None:
    _require(row["cut"] <= row["records"], "has a cut after its last record")
    ends = (problems.c.revision, "revision"), (records.c.position, "records"), (snapshots.c.position, "records")
    for column, end in ends:
        last = database.all(select(func.max(column)).where(column.table.c.deployment == row["number"]))[0][0]
        _require((last or 0) <= row[end], f"has {column.table.name} after its last")


def _check_records(database: Database, row: Json, problem_at: ProblemAt) -> Counter[str]:
    counts: Counter[str] = Counter()
    problem = problem_at(row["revision"])
    for record in _pages(database, row, queries.RECORDS_AFTER, "position"):
        _require(record.position > 0, "has a record before its first")
        _require(
            (record.slot is None) == (record.type in ("logged", "problem", "control")), "has a record with a wrong slot"
        )
        counts["after_cut"] += record.position > row["cut"]
        if record.type == "problem":
            problem_at(parse(ProblemBody, load(record.body), "record").revision)
        elif record.type == "control":
            _check_control(parse(ControlBody, load(record.body), "record").control)
        elif record.type == "logged":
            logged = parse(LoggedBody, load(record.body), "record")
            parse(problem.context_type, logged.context, "record.context")
            parse(problem.feedback_type, logged.feedback, "record.feedback")
            counts.update(("logged", "observations"))
        else:
            _require(record.type != "failed" or load(record.body) == {"failed": True}, "has feedback on a failed slot")
            counts["failed" if record.type == "failed" else "observations"] += 1
    return counts


def _check_control(record: Json) -> None:
    command = dict(record)
    parse(Time, command.pop("at", None), "control.at")
    parse(Time, command.pop("expires_at", 0), "control.expires_at")
    parse(Control, command, "control")


def _check_slots(database: Database, row: Json, problem_at: ProblemAt, counts: Counter[str]) -> tuple[int, Json]:
    """Returns how many suggestions were answered, and a context that fits today's problem."""
    answered, context = 0, {}
    for stored in _pages(database, row, queries.SLOTS_AFTER, "slot"):
        _require(stored.slot < row["next_slot"], "has a suggestion after its last slot")
        problem = problem_at(stored.revision)
        try:
            suggestion = read_suggestion(stored._mapping)
        except ValueError:
            raise InvalidInput(f"slot {stored.slot}", "has a memo or a decision that is not JSON") from None
        problem.read_context(suggestion.context)
        parse(problem.decision_type, suggestion.decision, "decision")
        if stored.type == "observation":
            problem.read_feedback(load(stored.body), suggestion)
        counts["suggestions"] += 1
        counts["after_cut"] += (stored.position or 0) > row["cut"]
        answered += stored.type is not None
        context = suggestion.context if stored.revision == row["revision"] else {}
    return answered, context


def _try_controller(database: Database, row: Json, problem: Problem, context: Json) -> None:
    """Snapshots and memos are the controller's own, so the only check is whether it can decide with them."""
    live = load_live(database, row)
    supervisor, slot = live.supervisor, row["next_slot"]
    _require(supervisor.problem.model_dump() == problem.model_dump(), "has records that end on another problem")
    try:
        made = supervisor.decide(slot, context, live.pending, number=row["suggestions"], now_s=time.time())
        load(dump(made.decision), finite=True)
    except InvalidInput:  # the context lacks something, or all targets are full
        return
    except MissingExtra:
        raise
    except Exception:
        raise InvalidInput("export", "holds a state that its controller cannot decide from") from None


def _pages(database: Database, row: Json, query: Any, order: str) -> Iterator[Row[Any]]:
    after = -1
    while page := database.all(query, owner=row["number"], after=after, limit=_PAGE):
        yield from page
        after = page[-1]._mapping[order]
