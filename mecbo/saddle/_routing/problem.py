"""The routing problem: its definition, the shapes of one slot, and their checks."""

from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator
from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12

from mecbo._core.errors import InvalidInput, quote
from mecbo._core.problem import Problem
from mecbo._core.records import Observation, Suggestion
from mecbo._core.validation import (
    Name,
    NonNegative,
    Number,
    Positive,
    Schema,
    path,
    require_known,
    require_unique,
    strict,
)
from mecbo.typing import Json

if TYPE_CHECKING:
    from mecbo.saddle._routing.network import Network

MAX_NODES = 5_000
MAX_LINKS = 50_000


@strict
class LinkCost(TypedDict, total=False):
    """A flow x costs `quadratic`·x² + `linear`·x. A term left out is zero."""

    quadratic: NonNegative
    linear: Number


@strict
class RoutingContext(TypedDict, total=False):
    """What is known before deciding. `limits` lowers links' `max` for this slot."""

    limits: dict[str, NonNegative]
    costs: dict[str, LinkCost]
    arrivals: dict[str, NonNegative]


@strict
class RoutingFeedback(TypedDict, total=False):
    """`costs`, or else `cost` and `gradient`. `backlog` is measured at the end of the slot."""

    costs: dict[str, LinkCost]
    cost: Number
    gradient: dict[str, Number]
    arrivals: dict[str, NonNegative]
    backlog: dict[str, NonNegative]
    applied: dict[str, NonNegative]


class Link(Schema):
    """Carries up to `max` work a slot. A link to null serves the work."""

    id: Name
    source: Name = Field(alias="from")
    to: Name | None
    max: Positive


class RoutingProblem(Problem):
    """Work arrives at nodes and flows along links. In the long run all of it must be served."""

    kind: Literal["routing"]
    nodes: Annotated[list[Name], Field(min_length=1, max_length=MAX_NODES)]
    links: Annotated[list[Link], Field(min_length=1, max_length=MAX_LINKS)]

    context_type: ClassVar[Any] = RoutingContext
    decision_type: ClassVar[Any] = dict[str, NonNegative]
    feedback_type: ClassVar[Any] = RoutingFeedback

    @cached_property
    def _network(self) -> "Network":
        from mecbo.saddle._routing.network import Network

        return Network(self.nodes, [(link.id, link.source, link.to, link.max) for link in self.links])

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_unique(self.nodes, "nodes")
        require_unique((link.id for link in self.links), "links")
        nodes = set(self.nodes)
        for index, link in enumerate(self.links):
            for end, name in (("from", link.source), ("to", link.to)):
                if name is not None and name not in nodes:
                    raise InvalidInput(path("links", index, end), f"there is no node {quote(name)}")
            if link.to == link.source:
                raise InvalidInput(path("links", index, "to"), "must differ from `from`; a link that serves has null")
        return self

    def check_context(self, context: Json) -> None:
        self._check_names(context, "context")

    def check_feedback(self, feedback: Json, suggestion: Suggestion) -> None:
        self._check_names(feedback, "")
        if "costs" in feedback and "gradient" in feedback:
            raise InvalidInput("gradient", "stands in place of costs, so one of them must be left out")
        if "gradient" in feedback and "cost" not in feedback:
            raise InvalidInput("cost", "is required with gradient")
        if "costs" not in feedback and "gradient" not in feedback and "costs" not in suggestion.context:
            if "cost" in feedback:
                raise InvalidInput("gradient", "is required with cost, unless costs are given")
            raise InvalidInput("costs", "is required, unless cost and gradient are given")

    def _check_names(self, message: Json, where: str) -> None:
        network = self._network
        for field, given in message.items():
            noun = "node" if field in ("arrivals", "backlog") else "link"
            known = network.node_index if noun == "node" else network.link_index
            if field != "cost" and not given.keys() <= known.keys():
                require_known(given, known, path(where, field), noun)
            if field in ("costs", "gradient") and len(given) < len(known):
                missing = next(name for name in known if name not in given)
                raise InvalidInput(path(where, field, missing), f"is required: {field} must cover every link")

    def applied(self, suggested: Json, feedback: Json) -> Json:
        return suggested | feedback["applied"] if feedback.get("applied") else suggested

    def cost(self, observation: Observation) -> float:
        feedback = observation.feedback
        if "cost" in feedback:
            return feedback["cost"]
        costs = feedback.get("costs") or observation.context["costs"]
        return sum(
            (costs[link].get("quadratic", 0.0) * flow + costs[link].get("linear", 0.0)) * flow
            for link, flow in observation.decision.items()
        )
