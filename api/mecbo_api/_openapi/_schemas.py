"""The shapes of bodies. Those that differ by problem kind come from the kind's own types."""

from typing import Any, Literal

from pydantic import BaseModel, Field, TypeAdapter

from mecbo._records import Json
from mecbo._registry import KINDS
from mecbo_api._requests import CreateCall, ObserveCall, SuggestCall

_REF = "#/components/schemas/"


class Error(BaseModel):
    """RFC 9457 problem details."""

    type: str
    title: str
    status: int
    detail: str = Field(description="A sentence that names the field and the cause.")
    field: str | None = Field(None, description="With 422, where the fault is.")
    request_id: str | None = Field(description="Also in the X-Request-ID header and the server's log.")


class Alert(BaseModel):
    code: str
    message: str


class Prediction(BaseModel):
    """The cost expected of the decision, and a 90 % interval for what will be measured."""

    cost: float
    low: float
    high: float


class DeploymentSummary(BaseModel):
    id: str
    kind: str
    controller: Json
    seed: int
    revision: int = Field(description="How often the problem has changed.")
    next_slot: int
    suggestions: int
    observations: int = Field(description="Slots learned from, logged ones included.")
    logged: int
    failed: int
    open: int = Field(description="Suggestions with no feedback yet.")
    created_at: str
    suggested_at: str | None
    observed_at: str | None
    recent_cost: float | None = Field(description="The mean of the last 20 observed costs.")
    cost_trend: float | None = Field(description="Its change from the 20 before, as a share of their mean.")
    alerts: list[Alert]


class Deployment(DeploymentSummary):
    problem: Json
    learned: Json = Field(description="What the controller has learned. Its shape is the controller's.")


class DeploymentPage(BaseModel):
    items: list[DeploymentSummary]
    next: str | None
    total: int


class Suggestion(BaseModel):
    deployment: str
    suggestion: str = Field(description="Opaque. Pass it to /observe.")
    slot: int
    decision: Json
    prediction: Prediction | None = None


class Receipt(BaseModel):
    deployment: str
    suggestion: str
    slot: int


class HistoryItem(BaseModel):
    slot: int
    suggestion: str
    request_id: str | None
    revision: int
    status: Literal["open", "observed", "failed"]
    suggested_at: str
    observed_at: str | None
    context: Json
    decision: Json
    prediction: Prediction | None
    feedback: Json | None
    cost: float | None
    gauges: dict[str, float]


class HistoryPage(BaseModel):
    items: list[HistoryItem]
    next: int | None


class LogReceipt(BaseModel):
    deployment: str
    slots: int = Field(description="Slots in the file.")
    learned: int = Field(description="Those of them that were new.")


class Health(BaseModel):
    status: str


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
