"""Minimum-cost flow with convex quadratic costs, by Mehrotra's interior-point method.

    minimise Σ ½·curvature·x² + price·x   subject to   inflow − outflow + supply = 0,   0 ≤ x ≤ capacity

The method needs no starting point and no strict convexity, and takes about as many iterations on any problem.
Each solves one weighted Laplacian. Numbers should be near 1, and every node needs an arc to the outside.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import cg

from mecbo.saddle._arrays import totals
from mecbo.typing import Floats, Ints

_MOST_ITERATIONS = 80
_TOLERANCE = 1e-5
_MOST_CG_STEPS = 300
_WIDEST_BAND = 200
_GROUNDING = 1 + 1e-12  # keeps the Laplacian definite when weights differ by more than a double resolves
_SIDES = np.array([[1.0], [-1.0]])  # how a move changes the room below and above a flow

Solve = Callable[[Floats], Floats]


class FlowGraph:
    """Arcs from `tail` to `head`, where node number `nodes` is the outside."""

    def __init__(self, nodes: int, tail: Ints, head: Ints) -> None:
        self._nodes = nodes
        self._inner = ((tail < nodes) & (head < nodes)).nonzero()[0]
        ends = tail[self._inner], head[self._inner]
        pattern = csr_array((np.ones(len(self._inner)), ends), shape=(nodes, nodes))
        orders = np.arange(nodes), reverse_cuthill_mckee(pattern).astype(np.intp)
        places = [np.argsort(order) for order in orders]
        bands = [int(np.abs(place[ends[0]] - place[ends[1]]).max(initial=0)) for place in places]
        best = int(np.argmin(bands))
        self._band, self._place = bands[best], places[best]
        renumber = np.r_[self._place, nodes]
        self._tail, self._head, self._order = renumber[tail], renumber[head], orders[best]
        self._low, self._high = np.sort([self._tail[self._inner], self._head[self._inner]], axis=0)
        self._band_cells = self._low * (self._band + 1) + self._high - self._low

    def solve(self, curvature: Floats, price: Floats, capacity: Floats, supply: Floats) -> tuple[Floats, Floats]:
        """The flows, and each node's multiplier: what one more unit of supply there would cost."""
        supply, arcs = supply[self._order], len(price)
        start = np.minimum(capacity / 2, 0.3)
        room = np.array([start, capacity - start])
        duals = (0.3 + np.maximum(_SIDES * (price + curvature * start), 0) * room.min(axis=0)) / room
        multipliers = np.zeros(self._nodes + 1)
        for _ in range(_MOST_ITERATIONS):
            flow = room[0]
            imbalance = self._inflow(flow) + supply
            gap = np.vdot(room, duals) / (2 * arcs)
            if gap < _TOLERANCE / 100 or (gap < _TOLERANCE and np.abs(imbalance).max() < 10 * _TOLERANCE):
                break
            slope = curvature * flow + price + multipliers[self._head] - multipliers[self._tail]
            stiffness = duals / room
            give = 1 / (curvature + stiffness[0] + stiffness[1])
            if (solve := self._factorise(give)) is None:
                break
            _, moves = self._newton(solve, give, slope, imbalance)
            changes = -duals - stiffness * moves
            length = 1 / max(1.0, -(moves / room).min(), -(changes / duals).min())
            reached = np.vdot(room + length * moves, duals + length * changes) / (2 * arcs)
            centring = (gap * (reached / gap) ** 3 - length * moves * changes) / room
            shift, moves = self._newton(solve, give, slope - centring[0] + centring[1], imbalance)
            changes = centring - duals - stiffness * moves
            if not np.isfinite(shift.sum()):
                break
            length = 1 / max(1.0, -1.005 * (moves / room).min(), -1.005 * (changes / duals).min())
            room, duals, multipliers = room + length * moves, duals + length * changes, multipliers + length * shift
        # The method never quite reaches a bound, so a flow that is pressed against one is put on it.
        pressed = (room < 1e-2 * duals) & (room < 1e-2 * np.minimum(capacity, 1))
        return np.where(pressed[0], 0, np.where(pressed[1], capacity, room[0])), multipliers[self._place]

    def _inflow(self, flow: Floats) -> Floats:
        size = self._nodes + 1
        return (totals(self._head, flow, size) - totals(self._tail, flow, size))[:-1]

    def _newton(self, solve: Solve, give: Floats, slope: Floats, imbalance: Floats) -> tuple[Floats, Floats]:
        shift = np.zeros(self._nodes + 1)
        shift[:-1] = solve(imbalance - self._inflow(give * slope))
        return shift, _SIDES * (give * (shift[self._tail] - shift[self._head] - slope))

    def _factorise(self, weights: Floats) -> Solve | None:
        """None if rounding has made the Laplacian singular, which happens only next to the optimum."""
        nodes, between = self._nodes, -weights[self._inner]
        degree = totals(self._head, weights, nodes + 1) + totals(self._tail, weights, nodes + 1)
        diagonal = degree[:-1] * _GROUNDING
        if self._band <= _WIDEST_BAND:
            band = totals(self._band_cells, between, nodes * (self._band + 1)).reshape(nodes, -1)
            band[:, 0] = diagonal
            factor, failed = dpbtrf(band.T, lower=1, overwrite_ab=1)
            return None if failed else lambda right: dpbtrs(factor, right, lower=1)[0]
        # A factor of a widely connected graph is dense, while conjugate gradients do best on just such graphs.
        every = np.arange(nodes)
        places = np.r_[self._low, self._high, every], np.r_[self._high, self._low, every]
        laplacian = csr_array((np.r_[between, between, diagonal], places), shape=(nodes, nodes))
        jacobi = diags_array(1 / diagonal)
        return lambda right: cg(laplacian, right, rtol=1e-7, atol=_TOLERANCE / 10, maxiter=_MOST_CG_STEPS, M=jacobi)[0]
