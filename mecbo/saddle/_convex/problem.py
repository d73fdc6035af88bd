"""The convex and consensus problems: their definitions, the shapes of one slot, and their checks."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator
from typing_extensions import Required, TypedDict  # noqa: UP035 (pydantic needs this TypedDict before Python 3.12)

from mecbo._core.errors import InvalidInput, quote
from mecbo._core.problem import Problem
from mecbo._core.records import Observation, Suggestion
from mecbo._core.validation import Name, NonNegative, Number, path, require_known, require_unique, strict
from mecbo.typing import Json

MAX_DIMENSIONS = 10_000
MAX_CONSTRAINTS = 1_000
MAX_AGENTS = 2_000
MAX_EDGES = 50_000
MAX_DERIVATIVES = 150_000  # so that a slot's feedback fits in one request
MAX_EDGE_ENTRIES = 1_000_000

Bounds = Annotated[list[Number], Field(min_length=1, max_length=MAX_DIMENSIONS)]


@strict
class NoContext(TypedDict):
    """Nothing is known before deciding."""


@strict
class Point(TypedDict):
    x: list[Number]


@strict
class Measurement(TypedDict, total=False):
    """The cost and the constraints at the decision, with their derivatives. `jacobian` has a row per constraint."""

    cost: Required[Number]
    gradient: Required[list[Number]]
    constraints: list[Number]
    jacobian: list[list[Number]]
    curvature: list[list[NonNegative]]


@strict
class ConvexFeedback(Measurement, total=False):
    applied: Point


@strict
class ConsensusFeedback(TypedDict, total=False):
    """An agent that is left out measured nothing in this slot."""

    agents: Required[Annotated[dict[str, Measurement], Field(min_length=1)]]
    applied: dict[str, Point]


class BoxProblem(Problem):
    """A decision between `lower` and `upper`, with `constraints` functions g that are to average at most zero."""

    lower: Bounds
    upper: Bounds
    constraints: Annotated[int, Field(ge=0, le=MAX_CONSTRAINTS)] = 0

    context_type: ClassVar[Any] = NoContext

    def _check_box(self, agents: int) -> None:
        self._check_length(self.upper, "upper")
        for index, (low, high) in enumerate(zip(self.lower, self.upper, strict=True)):
            if low > high:
                raise InvalidInput(path("lower", index), f"must be at most upper ({high:g}), not {low:g}")
        if (entries := agents * len(self.lower) * (self.constraints + 1)) > MAX_DERIVATIVES:
            raise InvalidInput(
                "lower", f"a slot's derivatives must hold at most {MAX_DERIVATIVES} numbers, not {entries}"
            )

    def check_context(self, context: Json) -> None:
        pass

    def _check_length(self, values: list[float], field: str) -> None:
        if len(values) != len(self.lower):
            raise InvalidInput(field, f"must have one number per dimension ({len(self.lower)}), not {len(values)}")

    def _check_measurement(self, measured: Json, where: str) -> None:
        self._check_length(measured["gradient"], path(where, "gradient"))
        for field in ("constraints", "jacobian", "curvature"):
            if field not in measured:
                if self.constraints and field != "curvature":
                    raise InvalidInput(path(where, field), "is required, since the problem has constraints")
            elif (count := len(measured[field])) != self.constraints:
                cause = f"must have one entry per constraint ({self.constraints}), not {count}"
                raise InvalidInput(path(where, field), cause)
            elif field != "constraints":
                for index, row in enumerate(measured[field]):
                    if len(row) != len(self.lower):
                        self._check_length(row, path(where, field, index))

    def applied(self, suggested: Json, feedback: Json) -> Json:
        return suggested | feedback.get("applied", {})


class ConvexProblem(BoxProblem):
    """Any convex cost on a box, with convex constraints g(x) ≤ 0 that must hold in the long run.

        minimise Σ_t f_t(x_t)  over lower ≤ x_t ≤ upper,  subject to  Σ_t g_t(x_t) ≤ 0

    Source: Chen, Ling and Giannakis (2017), "An online convex optimization approach to proactive network resource
    allocation".

    >>> ConvexProblem(kind="convex", lower=[0, 0], upper=[5, 5], constraints=1).upper
    [5.0, 5.0]
    """

    kind: Literal["convex"]

    decision_type: ClassVar[Any] = Point
    feedback_type: ClassVar[Any] = ConvexFeedback

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_box(agents=1)
        return self

    def check_feedback(self, feedback: Json, suggestion: Suggestion) -> None:
        self._check_measurement(feedback, "")
        if "applied" in feedback:
            self._check_length(feedback["applied"]["x"], "applied.x")

    def cost(self, observation: Observation) -> float:
        return observation.feedback["cost"]


class ConsensusProblem(BoxProblem):
    """Agents that each have a convex problem, and stay within ‖x_i − x_j‖² ≤ `proximity` of their neighbours.

    >>> box = {"lower": [-5], "upper": [5]}
    >>> ConsensusProblem(kind="consensus", agents=["a", "b"], edges=[["a", "b"]], proximity=10, **box).edges
    [['a', 'b']]
    """

    kind: Literal["consensus"]
    agents: Annotated[list[Name], Field(min_length=1, max_length=MAX_AGENTS)]
    edges: Annotated[list[Annotated[list[Name], Field(min_length=2, max_length=2)]], Field(max_length=MAX_EDGES)]
    proximity: NonNegative

    decision_type: ClassVar[Any] = dict[str, Point]
    feedback_type: ClassVar[Any] = ConsensusFeedback

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_box(len(self.agents))
        if (entries := len(self.edges) * len(self.lower)) > MAX_EDGE_ENTRIES:
            raise InvalidInput("edges", f"edges times dimensions must be at most {MAX_EDGE_ENTRIES}, not {entries}")
        require_unique(self.agents, "agents")
        agents = set(self.agents)
        for index, edge in enumerate(self.edges):
            require_known(edge, agents, path("edges", index), "agent")
            if edge[0] == edge[1]:
                raise InvalidInput(path("edges", index), f"must join two agents, not {quote(edge[0])} to itself")
        require_unique((tuple(sorted(edge)) for edge in self.edges), "edges")
        return self

    def check_feedback(self, feedback: Json, suggestion: Suggestion) -> None:
        agents = set(self.agents)
        require_known(feedback["agents"], agents, "agents", "agent")
        require_known(feedback.get("applied", ()), agents, "applied", "agent")
        for name, measured in feedback["agents"].items():
            self._check_measurement(measured, path("agents", name))
        for name, point in feedback.get("applied", {}).items():
            self._check_length(point["x"], path("applied", name, "x"))

    def cost(self, observation: Observation) -> float:
        return sum(measured["cost"] for measured in observation.feedback["agents"].values())
