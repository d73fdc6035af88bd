"""The problem, contexts and feedback that the checks play, and the variations that they make of them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from mecbo._core.records import Suggestion
from mecbo.typing import Json


@dataclass(frozen=True)
class Example:
    """A problem of any kind, with each slot's context and feedback. All are JSON, so one walk varies them all."""

    definition: Json
    context_of: Callable[[int], Json]
    feedback_of: Callable[[Suggestion], Json]
    new_names: dict[str, str] = field(default_factory=dict)

    def problem(self) -> Json:
        return _renamed(self.definition, self.new_names)

    def context(self, slot: int) -> Json:
        return _renamed(self.context_of(slot), self.new_names)

    def feedback(self, suggestion: Suggestion) -> Json:
        old_names = {new: old for old, new in self.new_names.items()}
        context, decision = _renamed([suggestion.context, suggestion.decision], old_names)
        return _renamed(self.feedback_of(Suggestion(suggestion.slot, context, decision)), self.new_names)

    def changed(self) -> "Example":
        """Each list of named parts is reversed, and its last part makes way for one under another name."""
        lists = {key: parts for key, parts in self.definition.items() if isinstance(parts, list) and _last_name(parts)}
        names = {_last_name(parts) for parts in lists.values()} - {"local"}
        reordered = self.definition | {key: parts[::-1] for key, parts in lists.items()}
        return replace(self, definition=reordered, new_names={name: f"new {name}"[:128] for name in names})


def with_numbers(value: Any, change: Callable[[float], float]) -> Any:
    """JSON with `change` applied to every number."""
    if isinstance(value, dict):
        return {key: with_numbers(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [with_numbers(item, change) for item in value]
    return change(value) if type(value) in (int, float) else value


def _last_name(parts: list[Any]) -> str:
    name = parts[-1].get("id") if parts and isinstance(parts[-1], dict) else parts and parts[-1]
    return name if isinstance(name, str) else ""


def _renamed(value: Any, names: dict[str, str]) -> Any:
    if isinstance(value, dict):
        return {names.get(key, key): _renamed(item, names) for key, item in value.items()}
    if isinstance(value, list):
        return [_renamed(item, names) for item in value]
    return names.get(value, value) if isinstance(value, str) else value
