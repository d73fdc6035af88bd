"""The shapes of bodies. Those that differ by problem kind come from the kind's own types."""

from typing import Any

from pydantic import TypeAdapter

from mecbo.hosting import KINDS
from mecbo.typing import Json
from mecbo_api._answers import Deployment, DeploymentPage, Error, Health, HistoryPage, LogReceipt, Receipt, Suggestion
from mecbo_api._requests import CreateCall, ObserveCall, SuggestCall

_REF = "#/components/schemas/"
_CALLS = (CreateCall, SuggestCall, ObserveCall)
_ANSWERS = (Error, Deployment, DeploymentPage, Suggestion, Receipt, HistoryPage, LogReceipt, Health)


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
