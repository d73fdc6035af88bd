"""The service's answers. A later server may add fields."""

from typing import Any, Literal, NotRequired, TypedDict

Json = dict[str, Any]


class Summary(TypedDict):
    id: str
    kind: str
    controller: Json
    seed: int
    revision: int
    next_slot: int
    suggestions: int
    observations: int
    logged: int
    failed: int
    open: int
    created_at: str
    suggested_at: str | None
    observed_at: str | None
    recent_cost: float | None
    cost_trend: float | None
    alerts: list[Json]


class Deployment(Summary):
    problem: Json
    learned: Json


class DeploymentPage(TypedDict):
    items: list[Summary]
    next: str | None
    total: int


class Observed(TypedDict):
    deployment: str
    suggestion: str
    slot: int


class Suggested(Observed):
    decision: Json
    prediction: NotRequired[Json]


class PastSlot(TypedDict):
    slot: int
    suggestion: str
    request_id: str | None
    revision: int
    status: Literal["open", "observed", "failed"]
    suggested_at: str
    observed_at: str | None
    context: Json
    decision: Json
    prediction: Json | None
    feedback: Json | None
    cost: float | None
    gauges: dict[str, float]


class HistoryPage(TypedDict):
    items: list[PastSlot]
    next: int | None


class LogLearned(TypedDict):
    deployment: str
    slots: int
    learned: int
