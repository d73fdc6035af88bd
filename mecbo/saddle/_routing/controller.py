"""What every routing learner does alike: read a slot, keep the queues, follow changes and report.

N, E   nodes and links
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mecbo._core.controller import Controller
from mecbo._core.records import Alert, Observation, Proposal, Suggestion
from mecbo.saddle._arrays import StatePart, named, old_positions, reindex
from mecbo.saddle._routing.problem import MAX_LINKS, Network, RoutingProblem
from mecbo.saddle._routing.queues import Queues
from mecbo.saddle._routing.scales import Curvature, Scales, peer_costs
from mecbo.typing import Floats, Ints, Json

# A suggestion's memo passes on guesses for this many unanswered slots, in case their feedback never comes.
_GUESSES_PASSED_ON = 3
# Unreported arrivals are guessed high by this share of their spread, or the real queue would wander off unseen.
_GUESS_MARGIN = 0.25


class ObservedSlot(NamedTuple):
    """One observed slot."""

    slot: int
    flow: Floats  # (E,)
    costs: Floats  # (2, E): quadratic and linear
    arrivals: Floats  # (N,)
    limits: Floats  # (E,)
    estimated: bool  # whether the costs were inferred from a gradient


class LatestSlot(StatePart):
    """The latest slot that has been observed, and the ends of removed links, which late feedback may still name."""

    def __init__(self, network: Network) -> None:
        self.slot = -1
        self.flow = np.zeros(len(network.links))
        self.costs = np.zeros((2, len(network.links)))
        self.unserved = np.zeros(network.size)
        self.changed = False
        self.removed: dict[str, list[str | None]] = {}


class RoutingController(Controller[RoutingProblem]):
    """The base of the routing learners, which supply `_decide` and `_multipliers`."""

    problem_kind = "routing"

    def __init__(self, problem: RoutingProblem, options: Any, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._network = problem.network
        self._scales = Scales(self._network)
        self._latest = LatestSlot(self._network)
        self._queues = Queues(self._starting_queues(), self._advance)
        self._last_read: tuple[int, Json, Floats] | None = None
        self._curvature = Curvature(len(problem.links))
        # Saved states are under these keys.
        self._parts: dict[str, StatePart] = {
            "survey": self._scales,
            "newest": self._latest,
            "ledger": self._queues,
            "curvature": self._curvature,
        }

    @abstractmethod
    def _decide(self, slot: int, context: Json, queues: Floats, pending: Sequence[Suggestion]) -> tuple[Floats, Json]:
        """The flows, which need not be in range yet, and anything to add to the memo."""

    @abstractmethod
    def _multipliers(self, queues: Floats) -> Floats:
        """What a unit of work at each node is taken to cost."""

    def _starting_queues(self) -> Floats:
        return np.zeros((1, self._network.size))

    def _advance(self, virtual: Floats, unserved: Floats, slot: int) -> None:
        """Advance the virtual queues, if the learner has any."""

    def _learn(self, observed: ObservedSlot, memo: Json) -> None:
        """Update whatever else the learner keeps."""

    def _reindex(self, before: Network, nodes: Ints, links: Ints) -> None:
        """Rearrange whatever else the learner keeps, for a changed network."""

    def _expected_arrivals(self, slots: list[int]) -> Floats:
        return np.broadcast_to(self._scales.arrivals, (len(slots), self._network.size))

    @np.errstate(all="ignore")
    def suggest(self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator) -> Proposal:
        network = self._network
        guesses = self._guess([each for each in pending if self._queues.lacks(each.slot)])
        flow, memo = self._decide(slot, context, self._queues.ahead(guesses), pending)
        if guesses:
            passed_on = list(guesses.items())[-_GUESSES_PASSED_ON:]
            memo["unanswered"] = [[earlier, named(network.nodes, guess)] for earlier, guess in passed_on]
        # fmax also turns NaN into zero, and adding zero turns -0.0 into 0.0.
        flow = np.minimum(np.fmax(flow, 0), network.limits(context)) + 0.0
        return Proposal(named(network.links, flow), memo or None)

    def _guess(self, unanswered: list[Suggestion]) -> dict[int, Floats]:
        """The work that each of these slots probably left unserved."""
        if not unanswered:
            return {}
        expected = self._expected_arrivals([each.slot for each in unanswered]) + _GUESS_MARGIN * self._scales.spread
        return {
            each.slot: self._flows(each.decision)[1]
            + (self._network.by_node(each.context["arrivals"]) if "arrivals" in each.context else arrivals)
            for each, arrivals in zip(unanswered, expected, strict=True)
        }

    def _costs(self, slot: int, costs: Json) -> Floats:
        """Costs that were read to decide a slot are not read again to learn from it."""
        read = self._last_read
        if read is None or read[0] != slot or read[1] is not costs:
            read = self._last_read = slot, costs, self._network.costs(costs)
        return read[2]

    def _costs_from_gradient(self, flow: Floats, gradient: Floats, arrivals: Floats) -> Floats:
        work = self._scales.work if self._scales.count else arrivals.max() or np.inf
        return self._curvature.costs(flow, gradient, np.minimum(self._network.limit, work))

    def _flows(self, decision: Json) -> tuple[Floats, Floats]:
        """A decision's flows and their A·x, to which links that have since been removed still count."""
        network, removed = self._network, self._latest.removed
        flow = network.by_link(decision)
        inflow = network.inflow(flow)
        if removed and decision.keys() != network.link_index.keys():
            for name in filter(removed.__contains__, decision):
                for node, sign in zip(removed[name], (-1, 1), strict=True):
                    if node in network.node_index:
                        inflow[network.node_index[node]] += sign * decision[name]
        return flow, inflow

    @np.errstate(all="ignore")
    def observe(self, observation: Observation) -> None:
        network, latest, slot = self._network, self._latest, observation.slot
        told, memo = observation.context | observation.feedback, observation.memo or {}
        flow, inflow = self._flows(observation.decision)
        arrivals = network.by_node(told.get("arrivals", {}))
        if "gradient" in told:
            costs = self._costs_from_gradient(flow, network.by_link(told["gradient"], np.nan), arrivals)
        else:
            costs = self._costs(slot, told["costs"])
        if latest.changed and np.isnan(costs).any():
            costs = np.where(np.isnan(costs), latest.costs, costs)
        unserved = inflow + arrivals
        if slot > self._queues.settled_slot:
            measured = network.by_node(told["backlog"], np.nan) if told.get("backlog") else None
            guesses = {earlier: network.by_node(guess) for earlier, guess in memo.get("unanswered", ())}
            self._queues.record(slot, unserved, measured, guesses)
        elif "arrivals" not in observation.context:
            self._queues.amend(arrivals - self._expected_arrivals([slot])[0])
        if slot > latest.slot:
            latest.slot, latest.flow, latest.costs, latest.unserved = slot, flow, costs, unserved
        limits = network.limits(observation.context)
        self._scales.add(costs, arrivals, limits)
        self._learn(ObservedSlot(slot, flow, costs, arrivals, limits, "gradient" in told), memo)

    @np.errstate(all="ignore")
    def change(self, problem: RoutingProblem) -> None:
        before, after, latest = self._network, problem.network, self._latest
        removed = latest.removed | {link.id: [link.source, link.to] for link in self.problem.links}
        latest.removed = dict([item for item in removed.items() if item[0] not in after.link_index][-MAX_LINKS:])
        self.problem, self._network, self._last_read = problem, after, None
        latest.changed = True
        nodes, links = old_positions(before.nodes, after.nodes), old_positions(before.links, after.links)
        latest.flow, latest.unserved = reindex(latest.flow, links), reindex(latest.unserved, nodes)
        latest.costs = reindex(latest.costs, links, peer_costs(latest.costs, before, after))
        self._scales.change(after, nodes, links)
        self._queues.change(nodes, self._starting_queues())
        self._curvature.change(links)
        self._reindex(before, nodes, links)

    def save(self) -> Json:
        return {name: part.save() for name, part in self._parts.items()}

    def load(self, state: Json) -> None:
        for name, part in self._parts.items():
            part.load(state[name])

    @np.errstate(all="ignore")
    def status(self) -> Json:
        nodes, queues, alerts = self._network.nodes, self._queues.now, self.alerts()
        return {
            "backlog": named(nodes, queues[0]),
            "multipliers": named(nodes, self._multipliers(queues)),
            "mean_arrivals": named(nodes, self._scales.arrivals),
            "overloaded": bool(alerts),
        } | ({"message": alerts[0].message} if alerts else {})

    @np.errstate(all="ignore")
    def gauges(self) -> dict[str, float]:
        return {
            "backlog": float(self._queues.now[0].sum()),
            "violation": float(np.maximum(self._latest.unserved, 0).sum()),
            "multiplier": float(self._multipliers(self._queues.now).max()),
        }

    def alerts(self) -> list[Alert]:
        if not self._scales.shortfall:
            return []
        worst = self._network.nodes[int(self._queues.now[0].argmax())]
        message = (
            f"Overload: arrivals exceed what the network can serve by about {self._scales.shortfall:.3g} a slot, "
            f"so the backlog grows. It is largest at node {worst}."
        )
        return [Alert("overload", message)]
