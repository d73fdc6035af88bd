"""A convex or consensus problem as arrays, and a test of its feasibility. A convex problem is one agent alone.

N, D   agents, and the dimensions of each one's decision x
M      constraints g per agent, each with a multiplier λ
K      edges, each with the constraint ‖x_i − x_j‖² ≤ γ and its multiplier
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mecbo.saddle._arrays import StatePart, finite, totals
from mecbo.saddle._convex.problem import BoxProblem
from mecbo.typing import Floats, Json, Mask

_MEMORY = 50
_PATIENCE = 20


class FeedbackArrays(NamedTuple):
    """One slot's feedback. What an agent did not measure is zero."""

    x: Floats  # (N, D)
    gradient: Floats  # (N, D)
    constraints: Floats  # (N, M)
    jacobian: Floats  # (N, M, D)
    curvature: Floats  # (N, M, D)
    measured: Mask  # (N,)


class AgentGraph:
    def __init__(
        self, problem: BoxProblem, agents: Sequence[str], edges: Sequence[Sequence[str]] = (), proximity: float = 0.0
    ) -> None:
        self.agents, self.proximity, self.constraints = list(agents), proximity, problem.constraints
        self.edges = [(min(edge), max(edge)) for edge in edges]
        self.lower, self.upper = np.array(problem.lower), np.array(problem.upper)
        self.width = self.upper - self.lower
        self.shape = len(agents), len(self.width)
        index = {name: i for i, name in enumerate(agents)}
        self.ends = np.array([[index[name] for name in edge] for edge in self.edges], np.intp).reshape(-1, 2).T
        places = self.ends.ravel(), np.tile(np.arange(len(edges)), 2)
        self._incidence = csr_array((np.repeat([1.0, -1.0], len(edges)), places), shape=(len(agents), len(edges)))

    def clip(self, x: Floats) -> Floats:
        return np.minimum(np.fmax(x, self.lower), self.upper)

    def gaps(self, x: Floats) -> Floats:
        """x_i − x_j on each edge."""
        return x[self.ends[0]] - x[self.ends[1]]

    def pull(self, along_edges: Floats) -> Floats:
        """For each agent, the sum of these vectors over its edges, each pointing away from the neighbour."""
        return self._incidence @ along_edges if self.edges else np.zeros(self.shape)

    def around(self, per_edge: Floats) -> Floats:
        """For each agent, the sum over its edges."""
        return totals(self.ends.ravel(), np.tile(per_edge, 2), len(self.agents))

    def sample(self, points: Json, measurements: Json, fallback: Floats) -> FeedbackArrays:
        """Feedback from before a change may lack agents, dimensions or constraints, or have more."""
        agents, dimensions = self.shape
        rows = agents, self.constraints, dimensions
        measured = np.array([name in measurements for name in self.agents])
        sample = FeedbackArrays(
            fallback.copy(), np.zeros(self.shape), np.zeros(rows[:2]), np.zeros(rows), np.zeros(rows), measured
        )
        for i, name in enumerate(self.agents):
            given = points.get(name, {}) | measurements.get(name, {})
            for field in ("x", "gradient", "constraints", "jacobian", "curvature"):
                if given.get(field):
                    values, target = np.array(given[field]), getattr(sample, field)[i]
                    shared = tuple(map(slice, map(min, values.shape, target.shape)))
                    target[shared] = values[shared]
        return sample


def norm(vectors: Floats) -> Floats:
    """Euclidean lengths along the last axis, with no overflow."""
    largest = np.abs(vectors).max(axis=-1, keepdims=True)
    shares = np.divide(vectors, largest, out=np.zeros_like(vectors), where=largest > 0)
    return largest[..., 0] * np.sqrt((shares**2).sum(axis=-1))


class Feasibility(StatePart):
    """Averages the tangent planes of λ·g over recent slots.

    A convex function lies above its tangents. So if the average is positive on the whole box,
    no fixed decision would have met the constraints of those slots.
    """

    def __init__(self, graph: AgentGraph) -> None:
        self.height = 0.0  # at the box's lower corner
        self.slope = np.zeros(graph.shape)
        self.streak = 0

    def add(self, graph: AgentGraph, x: Floats, height: float, slope: Floats) -> None:
        at_corner = float(finite(np.array([height - (slope * (x - graph.lower)).sum()]))[0])
        self.height += (at_corner - self.height) / _MEMORY
        self.slope = finite(self.slope + (slope - self.slope) / _MEMORY)
        lowest = self.height + (np.minimum(self.slope, 0) * graph.width).sum()
        self.streak = self.streak + 1 if height and lowest > 1e-9 * abs(self.height) else 0

    @property
    def impossible(self) -> bool:
        return self.streak >= _PATIENCE
