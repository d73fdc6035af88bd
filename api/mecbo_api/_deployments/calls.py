"""The calls that change a live deployment. Each checks what it can, then changes memory, then commits."""

import time
from collections.abc import Callable

from mecbo import InvalidInput, MissingExtra, Observation, Problem
from mecbo.hosting import LoggedSlot
from mecbo.typing import Json
from mecbo.validation import LAST_SLOT
from mecbo_api import _metrics
from mecbo_api._deployments import faults, feedback
from mecbo_api._deployments.draft import Draft
from mecbo_api._deployments.live import Issued, Live
from mecbo_api._deployments.requests import Report, SuggestCall
from mecbo_api._deployments.views import answer
from mecbo_api._errors import CallerGone
from mecbo_api._json import dump, load
from mecbo_api._store import queries, sealing
from mecbo_api._store.tables import fingerprints, problems, suggestions


def suggest(live: Live, call: SuggestCall, is_gone: Callable[[], bool]) -> Json:
    """A repeated call's feedback is taken too, or a 200 could stand for some that was never stored."""
    if is_gone():  # its slot would count as a task in flight, and then as one that was lost
        raise CallerGone
    fresh, draft = feedback.check_all(live, call.reports), Draft(live.row)
    if call.request_id is not None and (earlier := live.history.by_request(call.request_id)):
        _learn_and_commit(live, draft, fresh)
        return answer(live.row["id"], earlier._mapping)
    slot, now_s, problem = _free_slot(live.row, call.slot), time.time(), live.supervisor.problem
    context = problem.stamp(problem.read_context(call.context), now_s)
    feedback.learn(live, draft, fresh)
    new = _decide(live, draft, slot, context, now_s) | {"request_id": call.request_id}
    draft.insert(suggestions, new)
    draft.change(next_slot=slot + 1, suggestions=live.row["suggestions"] + 1, suggested_at=now_s)
    live.commit(draft)
    sealing.keep_up(live.database, live.row, sealing.text_size(new))
    _metrics.series(_metrics.SUGGESTIONS, live.row["kind"]).inc()
    return answer(live.row["id"], new)


def _free_slot(row: Json, asked: int | None) -> int:
    slot = row["next_slot"] if asked is None else asked
    if slot > LAST_SLOT:
        raise InvalidInput("slot", f"the deployment has used its last slot, {LAST_SLOT}")
    if slot < row["next_slot"]:
        raise InvalidInput("slot", f"must be at least {row['next_slot']}, the next free slot, not {slot}")
    return slot


def _decide(live: Live, draft: Draft, slot: int, context: Json, now_s: float) -> Json:
    """The suggestion's row."""
    row, supervisor = live.row, live.supervisor
    new: Json = {"slot": slot, "nonce": draft.nonce, "revision": row["revision"], "at": now_s, "position": None}
    new["context"] = dump(context)
    try:
        made = supervisor.decide(slot, context, live.pending, number=row["suggestions"], now_s=now_s)
        for part in ("decision", "memo", "prediction", "notes"):
            new[part] = None if (value := getattr(made, part)) is None else dump(value)
        issued = Issued.from_row(new)
    except (InvalidInput, MissingExtra):
        raise
    except Exception:
        raise faults.report(row, "decide") from None
    if supervisor.follows_suggestions:
        live.teach("follow its suggestion", supervisor.follow, issued.suggestion)
        new["position"] = draft.next_position()
    live.remember(issued)
    return new


def observe(live: Live, report: Report) -> Json:
    checked = feedback.check(live, report)
    _learn_and_commit(live, Draft(live.row), [checked] if checked.is_new else [])
    return {"deployment": live.row["id"], "suggestion": report.suggestion, "slot": checked.suggestion.slot}


def _learn_and_commit(live: Live, draft: Draft, fresh: list[feedback.Checked]) -> None:
    if fresh:
        feedback.learn(live, draft, fresh)
        live.commit(draft)


def control(live: Live, command: Json) -> None:
    record, draft = live.supervisor.read_control(command, time.time()), Draft(live.row)
    draft.record("control", {"slot": live.row["next_slot"], "control": record})
    live.teach("take up the control", live.supervisor.control, load(dump(record)))
    live.commit(draft)


def change_problem(live: Live, problem: Problem, definition: str) -> None:
    supervisor, draft = live.supervisor, Draft(live.row)
    if problem.model_dump() == supervisor.problem.model_dump():
        return
    supervisor.problem.check_change(problem)
    supervisor.check_problem(problem, time.time())
    live.teach("take up the changed problem", supervisor.change, problem)
    revision = live.row["revision"] + 1
    live.definition, live.snapshot_soon = definition, True
    draft.change(revision=revision)
    draft.insert(problems, {"revision": revision, "definition": definition})
    draft.record("problem", {"revision": revision})
    live.commit(draft)


def learn_log(live: Live, data: bytes, columns: Json | None, aliases: Json | None) -> Json:
    row, supervisor, draft = live.row, live.supervisor, Draft(live.row)
    slots = supervisor.problem.read_log(data, columns, aliases)
    fresh = _not_yet_learned(live, slots)
    observations = [each.observation(row["next_slot"]) for each in fresh]
    for observation in observations:
        supervisor.check_observation(observation)
    if fresh:
        for each in observations:
            body = {"slot": each.slot, "context": each.context, "decision": each.decision, "feedback": each.feedback}
            record = draft.record("logged", body)
            record |= feedback.observe(live, supervisor.problem, Observation(**load(record["body"])))
        draft.change(observations=row["observations"] + len(fresh), logged=row["logged"] + len(fresh))
        for fingerprint in sorted({slot.fingerprint for slot in fresh}):
            draft.insert(fingerprints, {"fingerprint": fingerprint, "position": draft.row["records"]})
        live.commit(draft)
    return {"deployment": row["id"], "slots": len(slots), "learned": len(fresh)} | slots.reading._asdict()


def _not_yet_learned(live: Live, slots: list[LoggedSlot]) -> list[LoggedSlot]:
    known: set[str] = set()
    for start in range(0, len(slots), 500):
        among = [slot.fingerprint for slot in slots[start : start + 500]]
        known.update(found.fingerprint for found in live.all(queries.KNOWN_FINGERPRINTS, among=among))
    return [slot for slot in slots if slot.fingerprint not in known]
