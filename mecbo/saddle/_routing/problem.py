"""The routing problem: its definition, the shapes of one slot, their checks, and the network as arrays.

N, E   nodes and links. A link that serves work has head N, the outside, whose multiplier is zero
A      (N, E) the incidence matrix: −1 where a link leaves a node, +1 where it enters
x      (E,) the flows of one slot
λ      (N,) the multipliers: what one more unit of work at a node costs
"""

from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import repeat
from struct import Struct
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import scipy  # its subpackages load on first use, which keeps `import mecbo` quick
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
from mecbo.saddle._arrays import totals
from mecbo.typing import Floats, Json

_UNKNOWN_COST = {"quadratic": np.nan, "linear": np.nan}
_FLOW_UNITS = 2**29  # SciPy's maximum flow takes 32-bit integers

MAX_NODES = 5_000
MAX_LINKS = 50_000


class Network:
    """A routing problem as arrays. Names in JSON that it does not know are passed over.

    Args:
        nodes: The nodes' names.
        links: Each link's name, tail, head (None if it serves work) and limit.

    >>> network = Network(["a", "dc"], [("up", "a", "dc", 100.0), ("serve", "dc", None, 200.0)])
    >>> network.inflow(network.by_link({"up": 50, "serve": 30}))
    array([-50.,  20.])
    """

    def __init__(self, nodes: Sequence[str], links: Sequence[tuple[str, str, str | None, float]]) -> None:
        self.nodes = list(nodes)
        self.links = [link[0] for link in links]
        self.node_index = {name: n for n, name in enumerate(self.nodes)}
        self.link_index = {name: e for e, name in enumerate(self.links)}
        self.size = len(nodes)
        self._row = Struct(f"{len(links)}d")  # packs a list into doubles several times faster than NumPy does
        self.tail = np.array([self.node_index[link[1]] for link in links])
        self.head = np.array([self.size if link[2] is None else self.node_index[link[2]] for link in links])
        self.limit = np.array([link[3] for link in links])
        self.serves = self.head == self.size
        degree = np.bincount(np.r_[self.tail, self.head], minlength=self.size + 1)
        # The links at both ends of each link, which bounds its row of AᵀA.
        self.crowding = (degree[self.tail] + degree[self.head] * ~self.serves).astype(float)

    def by_node(self, values: Json, missing: float = 0.0) -> Floats:
        return np.fromiter(map(values.get, self.nodes, repeat(missing)), float, self.size)

    def by_link(self, values: Json, missing: float = 0.0) -> Floats:
        return np.frombuffer(self._row.pack(*self._in_order(values, missing)))

    def costs(self, costs: Json) -> Floats:
        """Rows of quadratic and linear coefficients, NaN for a link that `costs` does not name."""
        terms = self._in_order(costs, _UNKNOWN_COST)
        try:
            quadratic = self._row.pack(*[term["quadratic"] for term in terms])
            linear = self._row.pack(*[term["linear"] for term in terms])
        except KeyError:  # slower, but a term may be left out
            quadratic = self._row.pack(*[term.get("quadratic", 0.0) for term in terms])
            linear = self._row.pack(*[term.get("linear", 0.0) for term in terms])
        return np.frombuffer(quadratic + linear).reshape(2, -1)

    def _in_order(self, values: Json, missing: object) -> Collection[Any]:
        # Reading JSON is most of a paper learner's step, and messages nearly always list the links as defined.
        if list(values) == self.links:
            return values.values()
        return [values.get(name, missing) for name in self.links]

    def limits(self, context: Json) -> Floats:
        """The links' limits in one slot."""
        lowered = context.get("limits")
        return np.minimum(self.limit, self.by_link(lowered, np.inf)) if lowered else self.limit

    def inflow(self, flow: Floats) -> Floats:
        """A·x: what the flows bring to each node, less what they take from it."""
        return totals(self.head, flow, self.size + 1)[:-1] - totals(self.tail, flow, self.size)

    def around(self, values: Floats) -> Floats:
        """For each node, the sum over the links that enter or leave it."""
        return totals(self.head, values, self.size + 1)[:-1] + totals(self.tail, values, self.size)

    def rise(self, multipliers: Floats) -> Floats:
        """Aᵀ·λ: how much dearer work is at each link's head than at its tail."""
        padded = np.zeros(self.size + 1)
        padded[:-1] = multipliers
        return padded[self.head] - padded[self.tail]

    def distances(self, lengths: Floats) -> Floats:
        """Each node's shortest way out of the network, or infinity where it has none."""
        order = np.argsort(self.head, kind="stable")
        starts = np.searchsorted(self.head[order], np.arange(self.size + 2))
        # Built from its rows, the matrix keeps parallel links apart where the usual constructor would add them.
        backwards = scipy.sparse.csr_array(
            (lengths[order], self.tail[order], starts), shape=(self.size + 1, self.size + 1)
        )
        return scipy.sparse.csgraph.dijkstra(backwards, indices=self.size)[:-1]

    def servable(self, arrivals: Floats, limits: Floats) -> float:
        """How much of these arrivals the links can serve in one slot."""
        total = float(arrivals.sum())
        if (totals(self.tail, limits * self.serves, self.size) >= arrivals).all():
            return total
        source, shape = self.size + 1, (self.size + 2, self.size + 2)
        ends = np.r_[self.tail, np.full(self.size, source)], np.r_[self.head, np.arange(self.size)]
        graph = scipy.sparse.csr_array((np.minimum(np.r_[limits, arrivals], total) / total, ends), shape=shape)
        graph.data = np.ceil(np.minimum(graph.data, 1) * _FLOW_UNITS).astype(np.int32)
        return min(scipy.sparse.csgraph.maximum_flow(graph, source, self.size).flow_value / _FLOW_UNITS, 1.0) * total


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
    """Work arrives at nodes and flows along links. In the long run all of it must be served.

        minimise Σ_t f_t(x_t)  over 0 ≤ x_t ≤ max,  subject to  Σ_t (A·x_t + b_t) ≤ 0  for arrivals b_t

    Source: Chen, Ling and Giannakis (2017), "An online convex optimization approach to proactive network resource
    allocation".

    >>> serve = {"id": "serve", "from": "a", "to": None, "max": 200}
    >>> RoutingProblem(kind="routing", nodes=["a"], links=[serve]).network.limit
    array([200.])
    """

    kind: Literal["routing"]
    nodes: Annotated[list[Name], Field(min_length=1, max_length=MAX_NODES)]
    links: Annotated[list[Link], Field(min_length=1, max_length=MAX_LINKS)]

    context_type: ClassVar[Any] = RoutingContext
    decision_type: ClassVar[Any] = dict[str, NonNegative]
    feedback_type: ClassVar[Any] = RoutingFeedback

    @cached_property
    def network(self) -> Network:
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
        network = self.network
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
