"""The calls that change a live deployment. Each checks everything, then changes memory, then commits."""

import math
import re
import secrets
import time

from mecbo import InvalidInput, MissingExtra, Observation, Problem
from mecbo.hosting import LoggedSlot, slot_rng
from mecbo.typing import Json
from mecbo.validation import LAST_SLOT, quote
from mecbo_api import _metrics
from mecbo_api._deployments import faults
from mecbo_api._deployments.live import Inserts, Issued, Live
from mecbo_api._deployments.replay import stored_problem
from mecbo_api._deployments.requests import SuggestCall
from mecbo_api._deployments.views import RECENT_COSTS, answer
from mecbo_api._errors import Conflict, NotFound
from mecbo_api._json import dump, load
from mecbo_api._store import queries
from mecbo_api._store.tables import fingerprints, problems, records, suggestions

FAILED = {"failed": True}
_SUGGESTION_ID = re.compile(r"(0|[1-9][0-9]{0,15})-([0-9a-f]+)")


def suggest(live: Live, call: SuggestCall) -> Json:
    if call.request_id is not None and (earlier := live.first(queries.BY_REQUEST, request_id=call.request_id)):
        return answer(live.row["id"], earlier._mapping)
    row, controller, slot = live.row, live.controller, call.slot
    slot = row["next_slot"] if slot is None else slot
    if slot > LAST_SLOT:
        raise InvalidInput("slot", f"the deployment has used its last slot, {LAST_SLOT}")
    if slot < row["next_slot"]:
        raise InvalidInput("slot", f"must be at least {row['next_slot']}, the next free slot, not {slot}")
    context = controller.problem.read_context(call.context)
    controller.check_context(context)
    new: Json = {"slot": slot, "nonce": secrets.token_hex(8), "request_id": call.request_id}
    new |= {"revision": row["revision"], "context": dump(context)}
    try:
        proposal = controller.suggest(slot, context, live.pending, slot_rng(controller.seed, slot))
        new |= {part: None if value is None else dump(value) for part, value in proposal._asdict().items()}
        issued = Issued.from_row(new)
    except (InvalidInput, MissingExtra):
        raise
    except Exception:
        raise faults.report(row, "decide") from None
    new["at"] = time.time()
    changes = {"next_slot": slot + 1, "suggestions": row["suggestions"] + 1, "suggested_at": new["at"]}
    live.commit(changes, {suggestions: [new]})
    live.remember(issued)
    _metrics.series(_metrics.SUGGESTIONS, row["kind"]).inc()
    return answer(row["id"], new)


def observe(live: Live, suggestion_id: str, feedback: Json | None) -> Json:
    """No `feedback` closes the suggestion as failed."""
    issued, earlier = _find(live, suggestion_id)
    problem = live.controller.problem
    if issued.revision != live.row["revision"]:
        problem, _ = stored_problem(live.database, live.row, issued.revision)
    if earlier is None:
        return _observe(live, problem, issued, feedback)
    if (FAILED if feedback is None else problem.read_feedback(feedback, issued.suggestion).feedback) != load(earlier):
        raise Conflict(f"suggestion: slot {issued.suggestion.slot} was already observed, with other feedback.")
    return _receipt(live, issued)


def _observe(live: Live, problem: Problem, issued: Issued, feedback: Json | None) -> Json:
    row, slot = live.row, issued.suggestion.slot
    if feedback is None:
        record, changes = _record("failed", FAILED, slot), {"failed": row["failed"] + 1}
    else:
        observation = problem.read_feedback(feedback, issued.suggestion)
        live.controller.check_observation(observation)
        record = _record("observation", observation.feedback, slot) | _learn(live, problem, observation)
        changes = {"observations": row["observations"] + 1}
        if record["cost"] is not None:
            changes["recent_costs"] = dump([*load(row["recent_costs"]), record["cost"]][-RECENT_COSTS:])
    live.commit(*_with_records(live, [record], changes | {"observed_at": record["at"]}, {}))
    if slot in live.recent:
        live.recent[slot] = None
    if feedback is not None:
        _metrics.series(_metrics.OBSERVATIONS, row["kind"]).inc()
    return _receipt(live, issued)


def _receipt(live: Live, issued: Issued) -> Json:
    slot = issued.suggestion.slot
    return {"deployment": live.row["id"], "suggestion": f"{slot}-{issued.nonce}", "slot": slot}


def change_problem(live: Live, problem: Problem, definition: str) -> None:
    controller = live.controller
    if problem.model_dump() == controller.problem.model_dump():
        return
    controller.problem.check_change(problem)
    controller.check_problem(problem)
    live.dirty = True
    try:
        controller.change(problem)
    except Exception:
        raise faults.report(live.row, "take up the changed problem") from None
    live.definition, live.snapshot_soon = definition, True
    revision = {"revision": live.row["revision"] + 1}
    beside = {problems: [revision | {"definition": definition}]}
    live.commit(*_with_records(live, [_record("problem", revision)], revision, beside))


def learn_log(live: Live, data: bytes) -> Json:
    row, controller = live.row, live.controller
    slots = controller.problem.read_log(data)
    fresh = _not_yet_learned(live, slots)
    observations = [each.observation(row["next_slot"]) for each in fresh]
    for observation in observations:
        controller.check_observation(observation)
    if fresh:
        new = []
        for each in observations:
            body = {"slot": each.slot, "context": each.context, "decision": each.decision, "feedback": each.feedback}
            record = _record("logged", body)
            new.append(record | _learn(live, controller.problem, Observation(**load(record["body"]))))
        changes = {"observations": row["observations"] + len(new), "logged": row["logged"] + len(new)}
        seen = [{"fingerprint": each} for each in sorted({slot.fingerprint for slot in fresh})]
        live.commit(*_with_records(live, new, changes, {fingerprints: seen}))
        _metrics.series(_metrics.OBSERVATIONS, row["kind"]).inc(len(new))
    return {"deployment": row["id"], "slots": len(slots), "learned": len(fresh)}


def _not_yet_learned(live: Live, slots: list[LoggedSlot]) -> list[LoggedSlot]:
    known: set[str] = set()
    for start in range(0, len(slots), 500):
        among = [slot.fingerprint for slot in slots[start : start + 500]]
        known.update(found.fingerprint for found in live.all(queries.KNOWN_FINGERPRINTS, among=among))
    return [slot for slot in slots if slot.fingerprint not in known]


def _recent(live: Live, suggestion_id: str) -> Issued | None:
    parts = _SUGGESTION_ID.fullmatch(suggestion_id)
    issued = live.recent.get(int(parts[1])) if parts else None
    return issued if parts and issued and issued.nonce == parts[2] else None


def _find(live: Live, suggestion_id: str) -> tuple[Issued, str | None]:
    """The suggestion, and the feedback that it already has."""
    if issued := _recent(live, suggestion_id):
        return issued, None
    parts = _SUGGESTION_ID.fullmatch(suggestion_id)
    if parts and (stored := live.first(queries.SLOT, slot=int(parts[1]))) and stored.nonce == parts[2]:
        return Issued.from_row(stored._mapping), stored.body
    dropped = ", or retention has dropped it" if live.row["cut"] or live.retain else ""
    raise NotFound(f"suggestion: deployment {quote(live.row['id'])} never gave out {quote(suggestion_id)}{dropped}.")


def _record(type: str, body: Json, slot: int | None = None) -> Json:
    return {"type": type, "slot": slot, "at": time.time(), "body": dump(body), "cost": None, "gauges": None}


def _learn(live: Live, problem: Problem, observation: Observation) -> Json:
    cost = problem.cost(observation)
    live.dirty = True
    started = time.thread_time()
    try:
        live.controller.observe(observation)
    except MissingExtra:
        raise
    except Exception:
        raise faults.report(live.row, "learn") from None
    live.replay_s += time.thread_time() - started
    cost = float(cost) if cost is not None and math.isfinite(cost) else None
    return {"cost": cost, "gauges": faults.gauges(live.row, live.controller)}


def _with_records(live: Live, new: list[Json], changes: Json, beside: Inserts) -> tuple[Json, Inserts]:
    last = live.row["records"]
    numbered = [{"position": last + step, **record} for step, record in enumerate(new, 1)]
    changes = changes | {"records": last + len(new), "alerts": faults.alerts(live.row, live.controller)}
    return changes, {records: numbered, **beside}
