"""The service's answers. A later server may add fields."""

from typing import Any, NotRequired, TypedDict

Json = dict[str, Any]


class Deployment(TypedDict):
    id: str
    problem: Json
    controller: Json
    seed: int
    suggestions: int
    observations: int
    learned: Json


class Suggested(TypedDict):
    deployment: str
    suggestion: str
    slot: int
    decision: Json
    prediction: NotRequired[Json | None]


class Page(TypedDict):
    items: list[Json]
    next: Any
    """Pass it as `after` for the following page. None on the last."""
