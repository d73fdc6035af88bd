"""The shapes of bodies, and an example of each, from every problem kind's own types."""

from typing import Any

from pydantic import TypeAdapter

from mecbo.hosting import KINDS, Control, Kind
from mecbo.typing import Json
from mecbo_api._answers import (
    ControlPage,
    Controls,
    Deployment,
    DeploymentPage,
    Error,
    Explanation,
    Health,
    HistoryPage,
    LogReceipt,
    Receipt,
    Suggestion,
)
from mecbo_api._deployments import views
from mecbo_api._deployments.requests import CreateCall, ObserveCall, SuggestCall
from mecbo_api._json import dump
from mecbo_api._store.lifecycle import new_row

_REF = "#/components/schemas/"
_CALLS = (CreateCall, SuggestCall, ObserveCall, Control)
_ANSWERS = (
    Error,
    Deployment,
    DeploymentPage,
    Suggestion,
    Receipt,
    HistoryPage,
    Explanation,
    Controls,
    ControlPage,
    LogReceipt,
    Health,
)


def ref(name: str) -> Json:
    return {"$ref": _REF + name}


def schemas() -> Json:
    types: dict[Any, Any] = {shape: shape for shape in (*_CALLS, *_ANSWERS)}
    for name, kind in KINDS.items():
        types[name, "problem"] = kind.problem
        types |= {(name, part): getattr(kind.problem, f"{part}_type") for part in ("context", "decision", "feedback")}
    found, shared = TypeAdapter.json_schemas(
        [(key, "validation", TypeAdapter(shape)) for key, shape in types.items()], ref_template=_REF + "{model}"
    )
    named = shared["$defs"]

    def of_each_kind(part: str) -> list[Json]:
        return [found[(name, part), "validation"] for name in KINDS]

    def optional(*choices: Json) -> Json:
        return {"anyOf": [*choices, {"type": "null"}]}

    named["Problem"] = {"anyOf": of_each_kind("problem")}
    named["CreateCall"]["properties"] |= {"problem": ref("Problem"), "controller": optional(_controller())}
    named["SuggestCall"]["properties"]["context"] = optional(*of_each_kind("context"))
    named["Suggestion"]["properties"]["decision"] = {"anyOf": of_each_kind("decision")}
    named["Deployment"]["properties"]["problem"] = ref("Problem")
    envelope = named["ObserveCall"]
    failed = {"title": "Failed", "properties": {"failed": {"const": True}}, "required": ["failed"]}
    feedback = [named[each["$ref"].removeprefix(_REF)] for each in of_each_kind("feedback")]
    named["ObserveCall"] = {"anyOf": [_joined(envelope, each) for each in (*feedback, failed)]}
    carried = {"properties": dict(envelope["properties"]), "required": ["suggestion"]}
    named["Report"] = {"anyOf": [_joined(carried, each) for each in (*feedback, failed)]}
    named["SuggestCall"]["properties"]["observe"]["anyOf"][0]["items"] = ref("Report")
    return named


def _controller() -> Json:
    """Options are left open: listing them would mean importing every controller, and torch with them."""
    known = "; ".join(f"{name}: {', '.join(kind.controllers)}" for name, kind in KINDS.items())
    about = f"The first of a problem kind is its default. {known}. Other packages may add more."
    return {
        "type": "object",
        "description": "A controller's `kind`, beside any of its options.",
        "properties": {"kind": {"type": "string", "description": about}},
    }


def _joined(envelope: Json, feedback: Json) -> Json:
    return {
        "type": "object",
        "title": feedback["title"],
        "properties": envelope["properties"] | feedback["properties"],
        "required": [*envelope["required"], *feedback.get("required", ())],
        "additionalProperties": False,
    }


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
    if schema in ("Control", "Controls", "ControlPage", "LogReceipt", "Health"):
        by_kind = {"example": next(iter(by_kind.values()))}
    return {name: {"value": value} for name, value in by_kind.items()}


def _round_trip(kind: Kind) -> Json:
    id, given = f"my-{kind.name}", kind.examples
    row = new_row(id=id, kind=kind.name, controller=next(iter(kind.controllers)), options="{}", seed=1, created_at=_AT)
    slot = {"slot": 0, "nonce": "5f3a9c1e7b2d4086", "revision": 0, "at": _AT, "observed_at": None}
    slot |= dict.fromkeys(("request_id", "prediction", "notes", "type", "cost", "gauges"))
    slot |= {"context": dump(given["context"]), "decision": dump(given["decision"])}
    named = {"deployment": id, "suggestion": views.suggestion_id(slot)}
    drain = views.control({"action": "drain", "target": "north", "at": _AT, "expires_at": _AT + 600})
    return {
        "Control": {"action": "drain", "target": "north", "expires_in_s": 600},
        "Controls": {"deployment": id, "controls": [drain]},
        "ControlPage": {"items": [{"slot": 1204, **drain}], "next": None},
        "Explanation": views.history_item(slot) | {"by": "controller", "choices": []},
        "Problem": given["problem"],
        "CreateCall": {"id": id, "seed": 1, "problem": given["problem"]},
        "SuggestCall": {"deployment": id, "context": given["context"]},
        "ObserveCall": named | given["feedback"],
        "Deployment": views.summary(row) | {"problem": given["problem"], "learned": {}, "controls": []},
        "DeploymentPage": {"items": [views.summary(row)], "next": None, "total": 1},
        "Suggestion": views.answer(id, slot),
        "Receipt": named | {"slot": 0},
        "HistoryPage": {"items": [views.history_item(slot)], "next": None},
        "LogReceipt": {
            "deployment": id,
            "slots": 2,
            "learned": 2,
            "used": {"slot": "slot", "cost": "Cost"},
            "passed_over": ["note"],
            "notes": [],
        },
        "Health": {"status": "ok"},
    }
