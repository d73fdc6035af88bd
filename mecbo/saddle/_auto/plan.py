"""The next few slots as one flow problem: a copy of the network per stage, joined by arcs that hold work over.

Stages last 1, 1, 2, 4, … slots. In each, a node has three arcs besides its links:

- *idle* brings in work that does not exist, for free, since a link may be given more than there is to carry;
- *buffer* holds the little that saves links from running idle when arrivals fall short, and so earns a reward;
- *wait* holds any amount, at the price of delay. After the last stage its price is above that of any way out.
"""

from typing import NamedTuple

import numpy as np

from mecbo.saddle._arrays import TINY, finite
from mecbo.saddle._auto.min_cost_flow import FlowGraph
from mecbo.saddle._routing.network import Network
from mecbo.typing import Floats

_REWARD = 0.5  # with no buffer, arrivals fall short about half of the time
_MANY_NODES = 500  # above which all slots but the first share one stage
_DEAREST = 1e7  # times the usual price
_THRIFT = 1e-3  # of the usual price, so that free links carry little more than they must
_NARROWEST = 1e-9  # of the usual work


class Outlook(NamedTuple):
    """What is expected, per slot, in each of S stages."""

    quadratic: Floats  # (S, E)
    linear: Floats  # (S, E)
    limits: Floats  # (S, E)
    arrivals: Floats  # (S, N)
    buffers: Floats  # (S, N)
    backlog: Floats  # (N,)


def _stage_lengths(horizon: int, nodes: int) -> list[int]:
    lengths = [1]
    while (planned := sum(lengths)) < horizon:
        lengths.append(min(planned if nodes <= _MANY_NODES else horizon, horizon - planned))
    return lengths


class Planner:
    def __init__(self, network: Network, horizon: int) -> None:
        self._network = network
        self.lengths = np.array(_stage_lengths(horizon, network.size))
        self._lengths = self.lengths[:, None].astype(float)
        # Work held over between two stages waits from the middle of one to the middle of the next.
        self._waits = (self._lengths + np.r_[self._lengths[1:], self._lengths[-1:]]) / 2
        outside = len(self.lengths) * network.size
        offsets = network.size * np.arange(len(self.lengths))[:, None]
        now = offsets + np.arange(network.size)
        later = np.minimum(now + network.size, outside)
        tails = np.hstack([offsets + network.tail, np.full_like(now, outside), now, now])
        heads = np.hstack([np.where(network.serves, outside, offsets + network.head), now, later, later])
        self._graph = FlowGraph(outside, tails.ravel(), heads.ravel())

    def plan(self, outlook: Outlook, price: float, delay_cost: float) -> tuple[Floats, Floats]:
        """The first slot's flows and multipliers. `price` is the usual marginal cost of work."""
        network, lengths, links = self._network, self._lengths, len(self._network.links)
        limits = outlook.limits * lengths
        supply = outlook.arrivals * lengths
        supply[0] += outlook.backlog
        # Work beyond all that a node could send on changes nothing, and would only swamp the other numbers.
        supply = np.minimum(supply, 2 * np.bincount(network.tail, limits.sum(axis=0), network.size))
        # A link with a negative price is worth running with no work at all.
        wanted = np.fmax(np.minimum(-outlook.linear / (2 * np.abs(outlook.quadratic)) * lengths, limits), 0)
        most = supply.sum() + wanted.sum()
        if most < TINY:
            return np.zeros(links), np.zeros(network.size)
        work = (supply.sum() or most) / lengths.sum() / network.size
        most = most / work + 1
        capacity = np.minimum(limits / work, most)
        curvature = np.minimum(finite(2 * outlook.quadratic / price * work / lengths), _DEAREST)
        linear = np.clip(finite(outlook.linear / price), -_DEAREST, _DEAREST)
        dearest = np.zeros(network.size)
        np.maximum.at(dearest, network.tail, np.maximum(linear + curvature * capacity, 0).max(axis=0))

        per_node = np.ones_like(supply)
        buffers = np.clip(outlook.buffers / work, _NARROWEST, most)
        waiting = delay_cost * self._waits * per_node
        unfinished = waiting.copy()
        unfinished[-1] += 2 * dearest.sum() + 1
        reward = _REWARD * self._waits * per_node
        flows, multipliers = self._graph.solve(
            np.hstack(
                [
                    np.maximum(curvature, _THRIFT / np.maximum(capacity, 1)),
                    0 * per_node,
                    reward / buffers,
                    0 * per_node,
                ]
            ).ravel(),
            np.hstack([linear, _THRIFT * per_node, waiting - reward, unfinished]).ravel(),
            np.maximum(np.hstack([capacity, most * per_node, buffers, 2 * most * per_node]), _NARROWEST).ravel(),
            supply.ravel() / work,
        )
        first = np.where(flows[:links] >= limits[0] / work, limits[0], flows[:links] * work)
        return first, finite(np.maximum(multipliers[: network.size], 0) * price)
