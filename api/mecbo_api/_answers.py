"""The shapes of the service's answers, for the client's types and the OpenAPI document. A later server may add fields.

The client imports this, so it imports no pydantic.
"""

from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple, NotRequired

from typing_extensions import TypedDict

Json = dict[str, Any]


class About(NamedTuple):
    """A field's description in the OpenAPI document."""

    text: str

    def __get_pydantic_json_schema__(self, schema: object, describe: Callable[[object], Json]) -> Json:
        return describe(schema) | {"description": self.text}


class Error(TypedDict):
    """RFC 9457 problem details."""

    type: str
    title: str
    status: int
    detail: Annotated[str, About("A sentence that names the field and the cause.")]
    field: NotRequired[Annotated[str | None, About("With 422, where the fault is.")]]
    request_id: Annotated[str | None, About("Also in the X-Request-ID header and the server's log.")]


class Alert(TypedDict):
    code: str
    message: str


class Prediction(TypedDict):
    """The cost expected of the decision, and a 90 % interval for what will be measured."""

    cost: float
    low: float
    high: float


class DeploymentSummary(TypedDict):
    id: str
    kind: str
    controller: Json
    seed: int
    revision: Annotated[int, About("How often the problem has changed.")]
    next_slot: int
    suggestions: int
    observations: Annotated[int, About("Slots learned from, logged ones included.")]
    logged: int
    failed: int
    open: Annotated[int, About("Suggestions with no feedback yet.")]
    created_at: str
    suggested_at: str | None
    observed_at: str | None
    recent_cost: Annotated[float | None, About("The mean of the last 20 observed costs.")]
    cost_trend: Annotated[float | None, About("Its change from the 20 before, as a share of their mean.")]
    alerts: list[Alert]


class ControlRecord(TypedDict):
    """A command as it is stored. In force, a pin is listed once for its target and once for each `knob`."""

    action: str
    at: str
    expires_at: NotRequired[str]
    target: NotRequired[str]
    device: NotRequired[str]
    knobs: NotRequired[Json]
    knob: NotRequired[str]
    value: NotRequired[Any]
    play: NotRequired[str]
    reason: NotRequired[str]


class GivenControl(ControlRecord):
    slot: Annotated[int, About("The first slot that it bore on.")]


class ControlPage(TypedDict):
    items: list[GivenControl]
    next: int | None


class Controls(TypedDict):
    deployment: str
    controls: Annotated[list[ControlRecord], About("Those in force, oldest first.")]


class Marks(TypedDict, total=False):
    holdout: Annotated[bool, About("The decision is the baseline's, in a block of the holdout.")]
    paused: Annotated[bool, About("It was made during a pause.")]
    explored: Annotated[bool, About("The controller left the best known decision, in order to learn.")]


class Deployment(DeploymentSummary):
    controls: Annotated[list[ControlRecord], About("Those in force, oldest first.")]
    problem: Json
    learned: Annotated[Json, About("What the controller has learned. Its shape is the controller's.")]


class DeploymentPage(TypedDict):
    items: list[DeploymentSummary]
    next: str | None
    total: int


class Suggestion(Marks):
    deployment: str
    suggestion: Annotated[str, About("Opaque. Pass it to /observe.")]
    slot: int
    decision: Json
    prediction: NotRequired[Prediction | None]


class Receipt(TypedDict):
    deployment: str
    suggestion: str
    slot: int


class HistoryItem(Marks):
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


class Option(TypedDict):
    target: str
    chosen: bool
    cost: Annotated[float | None, About("As predicted, if the controller says.")]
    ruled_out: Annotated[str | None, About("What stood against it.")]


class Choice(TypedDict):
    device: str | None
    pinned: Json
    options: list[Option]


class Explanation(HistoryItem):
    by: Annotated[str, About("controller, exploration, best, holdout, pause-best or pause-baseline.")]
    choices: list[Choice]


class HistoryPage(TypedDict):
    items: list[HistoryItem]
    next: int | None


class LogReceipt(TypedDict):
    deployment: str
    slots: Annotated[int, About("Slots in the file.")]
    learned: Annotated[int, About("Those of them that were new.")]
    used: Annotated[dict[str, str], About("The title of the column that gave each field.")]
    passed_over: Annotated[list[str], About("The titles of the other columns.")]
    notes: Annotated[list[str], About("Units that were converted, and whatever else was worked out or left out.")]


class Health(TypedDict):
    status: str
