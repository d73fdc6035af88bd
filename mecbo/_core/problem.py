"""What a problem kind supplies, so that nothing above it branches on kind."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from mecbo._core.errors import InvalidInput
from mecbo._core.logs import Log
from mecbo._core.logs import LoggedSlot as LoggedSlot
from mecbo._core.records import Observation, Suggestion
from mecbo._core.validation import Schema, parse
from mecbo.typing import Json


class Problem(Schema):
    """A definition, with the shapes of its context, decision and feedback."""

    kind: str

    context_type: ClassVar[Any]
    decision_type: ClassVar[Any]
    feedback_type: ClassVar[Any]

    def read_context(self, raw: object) -> Json:
        """The context, checked against this problem. No context reads as an empty one."""
        context: Json = parse(self.context_type, {} if raw is None else raw, "context")
        self.check_context(context)
        return context

    def stamp(self, context: Json, now_s: float) -> Json:
        """A checked context as it is stored, with the host's clock if this kind needs a time and was given none."""
        return context

    def read_feedback(self, raw: object, suggestion: Suggestion) -> Observation:
        """The observation that this feedback makes. Call it on the problem that the suggestion was made under."""
        feedback: Json = parse(self.feedback_type, raw)
        self.check_feedback(feedback, suggestion)
        return self.observation(suggestion, feedback)

    def observation(self, suggestion: Suggestion, feedback: Json) -> Observation:
        """Join a suggestion with feedback that has been checked."""
        applied = self.applied(suggestion.decision, feedback)
        slot, context = suggestion.slot, suggestion.context
        return Observation(slot, context, applied, feedback, suggestion.decision, suggestion.memo, suggestion.notes)

    def applied(self, suggested: Json, feedback: Json) -> Json:
        """The decision that was really carried out."""
        return suggested

    def read_log(
        self, data: bytes, columns: Mapping[str, str] | None = None, aliases: Mapping[str, str] | None = None
    ) -> Log:
        """The slots in a log file. `columns` gives the file's title for a field, and `aliases` our name for its own."""
        raise InvalidInput(
            "logs", f"a {self.kind} problem does not learn from logs; only offloading and tasks problems do"
        )

    def check_change(self, new: "Problem") -> None:
        """Refuse a new definition that cannot follow this one."""
        if new.kind != self.kind:
            raise InvalidInput("problem.kind", f"cannot change from {self.kind} to {new.kind}")

    @abstractmethod
    def check_context(self, context: Json) -> None:
        """Refuse a well-formed context that does not fit this problem."""

    @abstractmethod
    def check_feedback(self, feedback: Json, suggestion: Suggestion) -> None:
        """Refuse well-formed feedback that does not fit this problem or the suggestion."""

    @abstractmethod
    def cost(self, observation: Observation) -> float | None:
        """What the slot cost, if the feedback tells."""


@dataclass(frozen=True)
class Kind:
    """A problem kind and its controllers."""

    name: str
    problem: type[Problem]
    controllers: dict[str, str]
    """Each controller's class as `module:name`, imported on first use. The first is the default."""
    examples: dict[str, Json]
    """One small round trip for the API's docs: `problem`, `context`, `decision` and `feedback`."""
