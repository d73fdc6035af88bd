"""What a problem kind supplies so that its controllers can be held out and controlled."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic

import numpy as np

from mecbo._core.controller import Controller, ProblemT
from mecbo._core.records import Observation, Reasons, Suggestion
from mecbo._supervision.trial import Limit, Outcome
from mecbo.typing import Json


def narrowed(context: Json, restriction: Json | None) -> Json:
    """The context as a controller sees it.

    A restriction has `closed`, the cause for each target that takes no work, and `pinned`, in the kind's own shape.
    """
    if not restriction:
        return context
    context = dict(context)
    if closed := restriction.get("closed"):
        context["unavailable"] = list(dict.fromkeys([*context.get("unavailable", ()), *closed]))
    if pinned := restriction.get("pinned"):
        context["pinned"] = pinned
    return context


def baseline_of(problem: Any) -> Any:
    """The holdout's baseline, or else the guardrail's, or None."""
    source = problem.holdout or problem.guardrail
    return source.baseline if source else None


class Steering(ABC, Generic[ProblemT]):
    """Its problem has the fields `holdout`, `guardrail` and `failure_cost`."""

    def __init__(self, controller: Controller[ProblemT]) -> None:
        self.controller = controller

    @property
    def problem(self) -> ProblemT:
        return self.controller.problem

    @staticmethod
    @abstractmethod
    def check_names(problem: ProblemT, control: Json) -> None:
        """Refuse a control that names a part which the problem lacks, or a value that a knob cannot take."""

    @staticmethod
    @abstractmethod
    def check_possible(problem: ProblemT, controls: Sequence[Json]) -> None:
        """Refuse controls that together leave no decision."""

    @abstractmethod
    def restriction(self, context: Json, controls: Sequence[Json]) -> Json:
        """What the controls mean for one decision. A pin gives way if its target cannot take the work just now."""

    @abstractmethod
    def enforce(self, decision: Json, context: Json) -> Json:
        """The decision with all that the narrowed context pins, whether or not the controller heeded that."""

    @abstractmethod
    def baseline(self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator) -> Json:
        """The baseline's decision in a narrowed context."""

    @abstractmethod
    def outcome(self, observation: Observation) -> Outcome | None:
        """None if the feedback does not tell the cost."""

    @staticmethod
    @abstractmethod
    def limits(problem: ProblemT) -> dict[str, Limit]:
        """Each budget's, by its id."""

    @abstractmethod
    def readings(self, observation: Observation) -> dict[str, float]:
        """What one decision adds to each budget's mean."""

    @abstractmethod
    def is_same_trial(self, new: ProblemT) -> bool:
        """Whether costs and baseline under a changed problem can be pooled with those so far. Both have a holdout."""

    @staticmethod
    @abstractmethod
    def choices(problem: ProblemT, suggestion: Suggestion, restriction: Json, reasons: Reasons) -> list[Json]:
        """For each device that the decision covers: its `device`, `pinned` and `options`, one for each target."""

    def attend(self, needed: bool) -> None:
        """Called when the problem or the controls have changed, with whether the baseline may now be asked for."""

    def follow(self, suggestion: Suggestion) -> None:
        """For a baseline with a state, as a controller's methods of these names."""

    def observe(self, observation: Observation) -> None: ...

    def observe_failure(self, suggestion: Suggestion) -> None: ...

    def save(self) -> Json:
        return {}

    def load(self, state: Json) -> None: ...

    def is_awaited(self, slot: int) -> bool | None:
        """False once an unanswered suggestion counts as lost. None if none ever does."""
        return None

    def delay_s(self, observation: Observation) -> float | None:
        """How long the work of a decision that was followed went on, if the feedback says."""
        return None

    def baseline_heeds_load(self) -> bool:
        """Whether the baseline turns away from a target whose queue grows."""
        return False


def option(target: str, chosen: str, cost: float | None, ruled_out: str | None) -> Json:
    """One row of an explanation."""
    is_chosen = target == chosen
    return {"target": target, "chosen": is_chosen, "cost": cost, "ruled_out": None if is_chosen else ruled_out}
