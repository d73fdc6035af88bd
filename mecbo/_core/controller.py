"""The interface of every learner."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from mecbo._core.problem import Problem
from mecbo._core.records import Alert, Observation, Proposal, Reasons, Suggestion
from mecbo._core.validation import Schema
from mecbo.typing import Json

ProblemT = TypeVar("ProblemT", bound=Problem)

# A controller is shown the unanswered ones among this many latest suggestions, so that time per call stays flat.
PENDING_WINDOW = 64


class Options(Schema):
    """A controller's settings. Subclasses give every field a default."""


class Controller(ABC, Generic[ProblemT]):
    """A learner whose state is a fold over its records.

    `suggest` changes nothing. A record changes it through `observe`, `observe_failure`, `change` or `follow`.
    Equal records in equal order give equal state, so it may use no clock and no global generator.
    `mecbo.testing.check_controller` tests a subclass for all that a host relies on.
    """

    problem_kind: ClassVar[str]
    options_type: ClassVar[type[Options]] = Options
    follows_suggestions: ClassVar[bool] = False
    """Whether handing out a suggestion is a record for this controller. It then gets `follow`, and no `pending`."""
    state_version: ClassVar[int] = 1
    """Raise it when the shape of `save` changes. A state of an earlier version goes to `migrate`."""

    def __init__(self, problem: ProblemT, options: Any, seed: int) -> None:
        self.options = options
        self.seed = seed
        self.check_problem(problem)
        self.problem = problem

    def check_problem(self, problem: ProblemT) -> None:
        """Raise `InvalidInput` for a problem that this controller cannot honour."""

    def check_context(self, context: Json) -> None:
        """Raise `InvalidInput` if the context lacks something that this controller needs."""

    def check_observation(self, observation: Observation) -> None:
        """Raise `InvalidInput` if the feedback lacks something that this controller needs."""

    def rng(self, slot: int) -> np.random.Generator:
        """The generator that a host passes to `suggest`, the same on any replica and after any restart."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(slot,)))

    @abstractmethod
    def suggest(self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator) -> Proposal:
        """Decide one slot, changing nothing. `pending` is the recent unanswered suggestions, oldest first."""

    def exploit(self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator) -> Proposal:
        """As `suggest`, but the best known decision, with no exploration. Without it, a pause needs a baseline."""
        raise NotImplementedError

    @staticmethod
    def explain(memo: Json) -> Reasons:
        """Why a proposal was made, from what `suggest` put in its memo, in this release or an earlier one."""
        return Reasons()

    @abstractmethod
    def observe(self, observation: Observation) -> None:
        """Learn from an observation that passed the checks. It must not raise."""

    def observe_failure(self, suggestion: Suggestion) -> None:
        """Learn that a suggestion was closed with no measurement. It must not raise."""

    def follow(self, suggestion: Suggestion) -> None:
        """Note that a suggestion was handed out, if `follows_suggestions`. It must not raise."""

    def change(self, problem: ProblemT) -> None:
        """Move to a new definition that passed the checks, keeping what was learned about the parts that stay."""
        self.problem = problem

    @abstractmethod
    def save(self) -> Json:
        """All that was learned, as nested dicts and lists of JSON values and NumPy arrays."""

    @abstractmethod
    def load(self, state: Json) -> None:
        """Take up a saved state, on a new controller built with the problem that held when it was saved."""

    def migrate(self, state: Json, version: int) -> None:
        """As `load`, for the state of an earlier `state_version`: take up what can be carried over.

        If it raises `ValueError`, the service has a new controller learn from the latest records instead.
        """
        raise ValueError(f"a state of version {version} cannot be migrated to version {self.state_version}")

    def status(self) -> Json:
        """What has been learned, as JSON in an operator's terms."""
        return {}

    def gauges(self) -> dict[str, float]:
        """A few finite figures to keep with each observation and chart over time. Must be cheap."""
        return {}

    def alerts(self) -> list[Alert]:
        """What needs attention now. Must be cheap."""
        return []
