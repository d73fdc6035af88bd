"""A routing problem as arrays.

Shapes: N nodes and E links. A is the N×E incidence matrix: −1 where a link leaves a node, +1 where it enters.
A link that serves work has head N, the outside, whose multiplier is zero.
"""

from collections.abc import Collection, Sequence
from itertools import repeat
from struct import Struct
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra, maximum_flow

from mecbo.saddle._arrays import totals
from mecbo.typing import Floats, Json

_UNKNOWN_COST = {"quadratic": np.nan, "linear": np.nan}
_FLOW_UNITS = 2**29  # SciPy's maximum flow takes 32-bit integers


class Network:
    """Translates between names in JSON and places in arrays. Names that it does not know are passed over."""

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
        backwards = csr_array((lengths[order], self.tail[order], starts), shape=(self.size + 1, self.size + 1))
        return dijkstra(backwards, indices=self.size)[:-1]

    def servable(self, arrivals: Floats, limits: Floats) -> float:
        """How much of these arrivals the links can serve in one slot."""
        total = float(arrivals.sum())
        if (totals(self.tail, limits * self.serves, self.size) >= arrivals).all():
            return total
        source, shape = self.size + 1, (self.size + 2, self.size + 2)
        ends = np.r_[self.tail, np.full(self.size, source)], np.r_[self.head, np.arange(self.size)]
        graph = csr_array((np.minimum(np.r_[limits, arrivals], total) / total, ends), shape=shape)
        graph.data = np.ceil(np.minimum(graph.data, 1) * _FLOW_UNITS).astype(np.int32)
        return min(maximum_flow(graph, source, self.size).flow_value / _FLOW_UNITS, 1.0) * total
