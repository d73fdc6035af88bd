"""One round trip for each problem kind. Answers are made by the code that makes real ones."""

from mecbo.hosting import KINDS, Kind
from mecbo.typing import Json
from mecbo_api import _views
from mecbo_api._json import dump
from mecbo_api._store._lifecycle import new_row

_AT = 1_800_000_000.0

LOG = "slot,device,target,power_w,cpu_hz,cost\n0,cam-1,north,0.1,1e8,1.31\n1,cam-1,local,0.1,1e8,1.52\n"
EXPORT = '{"format":"mecbo-export","version":1,"release":"0.1.0"}\n{"deployment":{"id":"my-offloading",…}}\n…\n'
METRICS = 'mecbo_suggestions_total{kind="offloading"} 1204.0\n'


def examples(schema: str) -> Json:
    """The named examples of a body."""
    by_kind = {name: _round_trip(kind)[schema] for name, kind in KINDS.items()}
    if schema == "ObserveCall":
        first = next(iter(by_kind.values()))
        by_kind["failed"] = {"deployment": first["deployment"], "suggestion": first["suggestion"], "failed": True}
    if schema in ("LogReceipt", "Health"):
        by_kind = {"example": next(iter(by_kind.values()))}
    return {name: {"value": value} for name, value in by_kind.items()}


def _round_trip(kind: Kind) -> Json:
    id, given = f"my-{kind.name}", kind.examples
    row = new_row(id=id, kind=kind.name, controller=next(iter(kind.controllers)), options="{}", seed=1, created_at=_AT)
    slot = {"slot": 0, "nonce": "5f3a9c1e7b2d4086", "revision": 0, "at": _AT, "observed_at": None}
    slot |= dict.fromkeys(("request_id", "prediction", "type", "cost", "gauges"))
    slot |= {"context": dump(given["context"]), "decision": dump(given["decision"])}
    named = {"deployment": id, "suggestion": _views.suggestion_id(slot)}
    return {
        "Problem": given["problem"],
        "CreateCall": {"id": id, "seed": 1, "problem": given["problem"]},
        "SuggestCall": {"deployment": id, "context": given["context"]},
        "ObserveCall": named | given["feedback"],
        "Deployment": _views.summary(row) | {"problem": given["problem"], "learned": {}},
        "DeploymentPage": {"items": [_views.summary(row)], "next": None, "total": 1},
        "Suggestion": _views.answer(id, slot),
        "Receipt": named | {"slot": 0},
        "HistoryPage": {"items": [_views.history_item(slot)], "next": None},
        "LogReceipt": {"deployment": id, "slots": 2, "learned": 2},
        "Health": {"status": "ok"},
    }
