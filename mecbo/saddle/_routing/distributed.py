"""MOSP as each node would run it: with steps from what the node and its neighbours know, and from nothing else.

N, E   nodes and links
u      (N,) the virtual queues, u ← [u + g]⁺
"""

import numpy as np

from mecbo.saddle._arrays import HUGE, TINY, StatePart, named, reindex, totals
from mecbo.saddle._options import MospOptions
from mecbo.saddle._routing.controller import ObservedSlot
from mecbo.saddle._routing.primal_dual import STEEPEST, Mosp
from mecbo.saddle._routing.problem import Network, RoutingProblem
from mecbo.typing import Floats, Ints, Json

# What a neighbour tells is discounted by this, so that a stale figure cannot circle a loop for ever.
_HEARSAY = 0.98
_LEAST_PRICE = 0.1  # of the geometric mean of a node's marginal costs, for when its cheapest way out is free
_FIRST_SLOTS = 16  # in which each estimate replaces the last, so that a wild first cost leaves no trace
_MEMORY = 160  # slots


class NodeScales(StatePart):
    """Each node's own scales. They travel one link a slot, as distances do in distance-vector routing.

    `work` is the mean arrivals of the largest source that can reach the node, as far as the links can bring them.
    `distance` is the marginal cost of its cheapest way out at that flow, or HUGE while it knows of none.
    `steepest` is the highest marginal cost that its work could meet.
    """

    def __init__(self, nodes: int) -> None:
        self.work, self.steepest, self.distance = np.zeros(nodes), np.zeros(nodes), np.full(nodes, HUGE)
        self.mean_work, self.mean_price = np.zeros(nodes), np.zeros(nodes)

    def exchange(self, network: Network, costs: Floats, arrivals: Floats, count: int) -> None:
        tail, head, (quadratic, linear) = network.tail, network.head, costs
        brought = _HEARSAY * np.minimum(self.work[tail], network.limit)
        self.work = _reduce(np.maximum, np.r_[arrivals, 0], head, brought)[:-1]
        marginal = np.minimum(linear + 2 * quadratic * np.minimum(network.limit, self.work[tail]), HUGE)
        onward = marginal + np.r_[self.distance, 0][head] / _HEARSAY
        self.distance = _reduce(np.minimum, np.full(network.size, HUGE), tail, onward)
        steepest = np.maximum(linear + 2 * quadratic * network.limit, _HEARSAY * np.r_[self.steepest, 0][head])
        self.steepest = _reduce(np.maximum, np.zeros(network.size), tail, np.minimum(steepest, HUGE))

        priced = marginal > 0
        logs = totals(tail[priced], np.log(marginal[priced]), network.size)
        usual = np.nan_to_num(np.exp(logs / totals(tail, priced * 1.0, network.size)))
        price = np.maximum(np.where(self.distance < HUGE, self.distance, 0), _LEAST_PRICE * usual)
        # A node that had no work or no price takes up its first figures whole.
        settled = (self.mean_work > 0) & (self.mean_price > 0)
        rate = np.where(settled, 1 / min(max(count - _FIRST_SLOTS, 1), _MEMORY), 1)
        self.mean_work = (1 - rate) * self.mean_work + rate * self.work
        self.mean_price = (1 - rate) * self.mean_price + rate * price

    def change(self, nodes: Ints) -> None:
        for name, values in vars(self).items():
            setattr(self, name, reindex(values, nodes, HUGE if name == "distance" else 0))


def _reduce(choose: np.ufunc, start: Floats, places: Ints, values: Floats) -> Floats:
    choose.at(start, places, values)
    return start


class DistributedMosp(Mosp):
    """`distributed-mosp`: `mosp`, where each node sets its own links' flows from its own and its neighbours' figures.

        μ_n = price_n / (`backlog_slots`·work_n)
        α_e = 1 / (3·a_e + (μ_tail·d_tail + μ_head·d_head)/2), for a quadratic cost a_e and d links at a node

    Parameters: `MospOptions`. Source: Algorithm 2 in the paper of `Mosp`. The steps are this project's own.

    >>> from mecbo import Learner
    >>> cpu = {"id": "cpu", "from": "a", "to": None, "max": 10}
    >>> learner = Learner({"kind": "routing", "nodes": ["a"], "links": [cpu]}, "distributed-mosp", seed=1)
    >>> slot = {"costs": {"cpu": {"quadratic": 1}}, "arrivals": {"a": 4}}
    >>> for _ in range(100):
    ...     learner.observe(learner.suggest(), **slot)
    >>> round(learner.suggest().decision["cpu"], 1)
    4.0
    """

    backlog_slots = 2.0

    def __init__(self, problem: RoutingProblem, options: MospOptions, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._parts["nodes"] = self._nodes = NodeScales(len(problem.nodes))

    def _dual_steps(self) -> Floats:
        nodes = self._nodes
        if self.options.dual_step:
            return np.full(self._network.size, self.options.dual_step)
        steps = np.where(nodes.mean_work > 0, nodes.mean_price / nodes.mean_work / self.backlog_slots, 0)
        return np.clip(steps, TINY, HUGE)

    def _multipliers(self, queues: Floats) -> Floats:
        ceiling = np.where(self._nodes.steepest > 0, 4 * self._network.size * self._nodes.steepest, HUGE)
        return np.minimum(self._dual_steps() * queues[1], HUGE if self.options.dual_step else np.minimum(ceiling, HUGE))

    def _move(self, flow: Floats, queues: Floats) -> Floats:
        if self.options.primal_step:
            return super()._move(flow, queues)
        network, costs, (quadratic, linear) = self._network, self._latest.costs, self._scales.typical_costs
        gradient = 2 * costs[0] * flow + costs[1] + network.rise(self._multipliers(queues))
        steps = self._dual_steps()
        price = steps * self.backlog_slots * self._nodes.mean_work
        bound = STEEPEST * np.maximum(price[network.tail], 2 * quadratic * flow + linear)
        push = np.r_[steps * network.around(np.ones(len(flow))), 0]
        return np.clip(gradient, -bound, bound) / (3 * quadratic + (push[network.tail] + push[network.head]) / 2)

    def _costs_from_gradient(self, flow: Floats, gradient: Floats, arrivals: Floats) -> Floats:
        network = self._network
        work = np.maximum(self._nodes.work, arrivals)[network.tail]
        reach = np.where(work > 0, np.minimum(network.limit, work), network.limit)
        return self._curvature.costs(flow, gradient, reach, network.tail)

    def _learn(self, observed: ObservedSlot, memo: Json) -> None:
        self._nodes.exchange(self._network, self._scales.typical_costs, self._scales.arrivals, self._scales.count)

    def _reindex(self, before: Network, nodes: Ints, links: Ints) -> None:
        self._nodes.change(nodes)

    @np.errstate(all="ignore")
    def status(self) -> Json:
        status = super().status() | {"dual_steps": named(self._network.nodes, self._dual_steps())}
        del status["dual_step"]
        return status
