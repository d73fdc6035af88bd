"""Finds the suggestion that feedback answers, checks it, and has the controller learn from it."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from mecbo import Observation, Problem, Suggestion
from mecbo.typing import Json
from mecbo.validation import quote
from mecbo_api._deployments import faults
from mecbo_api._deployments.draft import Draft
from mecbo_api._deployments.live import Issued, Live
from mecbo_api._deployments.replay import problem_at
from mecbo_api._deployments.requests import Report, within_observe
from mecbo_api._deployments.views import RECENT_COSTS
from mecbo_api._errors import Conflict, NotFound
from mecbo_api._json import dump, load

FAILED = {"failed": True}
_SUGGESTION_ID = re.compile(r"(0|[1-9][0-9]{0,15})-([0-9a-f]+)")


class Checked(NamedTuple):
    suggestion: Suggestion
    problem: Problem  # that it was suggested under
    observation: Observation | None  # None if it failed
    is_new: bool

    @property
    def body(self) -> Json:
        return FAILED if self.observation is None else self.observation.feedback


def check(live: Live, report: Report) -> Checked:
    issued, earlier = _find(live, report.suggestion)
    problem = problem_at(live, live.row, issued.revision)
    observation = None if report.feedback is None else problem.read_feedback(report.feedback, issued.suggestion)
    checked = Checked(issued.suggestion, problem, observation, is_new=earlier is None)
    if earlier is not None:
        _require_same(checked, load(earlier))
    elif observation is not None:
        live.supervisor.check_observation(observation)
    return checked


def check_all(live: Live, reports: Sequence[Report]) -> list[Checked]:
    """Those that are new, each once."""
    fresh: dict[int, Checked] = {}
    for index, report in enumerate(reports):
        with within_observe(index):
            if (checked := check(live, report)).is_new:
                _require_same(checked, fresh.setdefault(checked.suggestion.slot, checked).body)
    return list(fresh.values())


def learn(live: Live, draft: Draft, fresh: Sequence[Checked]) -> None:
    costs = []
    for each in fresh:
        slot = each.suggestion.slot
        if each.observation is None:
            record = draft.record("failed", FAILED, slot)
            live.teach("learn", live.supervisor.observe_failure, each.suggestion)
            draft.change(failed=draft.row["failed"] + 1)
        else:
            record = draft.record("observation", each.body, slot)
            record |= observe(live, each.problem, each.observation)
            draft.change(observations=draft.row["observations"] + 1)
        if record["cost"] is not None:
            costs.append(record["cost"])
        draft.change(observed_at=record["at"])
        live.forget(slot)
    if costs:
        draft.change(recent_costs=dump([*load(draft.row["recent_costs"]), *costs][-RECENT_COSTS:]))


def observe(live: Live, problem: Problem, observation: Observation) -> Json:
    """Returns the record's `cost` and `gauges`."""
    cost = problem.cost(observation)
    live.teach("learn", live.supervisor.observe, observation)
    cost = float(cost) if cost is not None and math.isfinite(cost) else None
    return {"cost": cost, "gauges": faults.gauges(live.row, live.supervisor)}


def _require_same(checked: Checked, earlier: Json) -> None:
    if checked.body != earlier:
        raise Conflict(f"suggestion: slot {checked.suggestion.slot} was already observed, with other feedback.")


def _find(live: Live, suggestion_id: str) -> tuple[Issued, str | None]:
    """The suggestion, and the feedback that it already has."""
    if parts := _SUGGESTION_ID.fullmatch(suggestion_id):
        slot, nonce = int(parts[1]), parts[2]
        if (issued := live.recent.get(slot)) and issued.nonce == nonce:
            return issued, None
        if (stored := live.history.slot(slot)) and stored.nonce == nonce:
            return Issued.from_row(stored._mapping), stored.body
    dropped = ", or retention has dropped it" if live.row["cut"] or live.retain else ""
    raise NotFound(f"suggestion: deployment {quote(live.row['id'])} never gave out {quote(suggestion_id)}{dropped}.")
