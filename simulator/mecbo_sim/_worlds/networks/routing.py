"""The scenario and the world of any flow network, played in the JSON shapes of the service."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from mecbo import InvalidInput
from mecbo.saddle import named
from mecbo.typing import Floats, Ints, Json
from mecbo.validation import quote
from mecbo_sim._worlds.base import Metric, Outcome, World
from mecbo_sim._worlds.networks.common import AgainstOptima, OfflinePlan, Violations
from mecbo_sim._worlds.networks.flows import Conditions, Layout, PerSlot, offline


def draw(rng: np.random.Generator, ends: list[float], count: int) -> Floats:
    return rng.uniform(ends[0], ends[1], count)


class RoutingScenario(AgainstOptima):
    preview: bool = False
    """Show every controller the slot's costs and arrivals first. Those that cannot do without always see them."""
    report_backlog: bool = False

    debt_metric: ClassVar[str] = "backlog"

    @abstractmethod
    def layout(self, seed: int) -> Layout: ...

    @abstractmethod
    def conditions(self, layout: Layout, seed: int) -> Iterator[Conditions]:
        """Every slot, from the first and without end."""

    def world(self, seed: int) -> World:

        return RoutingWorld(self, seed)

    @property
    def metrics(self) -> tuple[Metric, ...]:
        return (
            Metric("cost", "Cost", "per slot"),
            Metric("backlog", "Backlog", "slots"),
            Metric("fit", "Dynamic fit", "work", "last"),
        )


NEED_PREVIEW = ("la-sdg", "sdg", "heavy-ball")
_HOPS = 2  # the most links that a fixed rule's work crosses


class RoutingWorld(World):
    now: Conditions

    def __init__(self, scenario: RoutingScenario, seed: int) -> None:
        self.scenario, self.seed = scenario, seed
        self.layout = scenario.layout(seed)
        self.network = self.layout.network
        self.owed = Violations(self.network.size)
        self.slot = -1
        self._conditions = scenario.conditions(self.layout, seed)
        self._preview = scenario.preview
        links = [dict(zip(("id", "from", "to", "max"), link, strict=True)) for link in self.layout.names]
        self.problem = {"kind": "routing", "nodes": self.network.nodes, "links": links}

    def meet(self, controller: str) -> None:
        if controller in NEED_PREVIEW and self.layout.parallel is not None:
            cause = f"{controller} needs each link's own cost, and a maximum delay has none. Use auto, mosp or taosp"
            raise InvalidInput("controller", cause)
        self._preview |= controller in NEED_PREVIEW

    def step(self) -> Json:
        self.slot, self.now = self.slot + 1, next(self._conditions)
        context = self._revealed() if self._preview else {}
        if (lowered := np.flatnonzero(self.now.limits < self.network.limit)).size:
            context["limits"] = named([self.network.links[link] for link in lowered], self.now.limits[lowered])
        return context

    def play(self, decision: Json) -> Outcome:
        network, flow = self.network, self._read(decision)
        self.owed.add(network.inflow(flow) + self.now.arrivals)
        if self.layout.parallel is not None:
            cost, gradient = self._slowest_links(flow, self.layout.parallel)
            arrivals = named(network.nodes, self.now.arrivals)
            feedback = {"cost": cost, "gradient": named(network.links, gradient), "arrivals": arrivals}
        else:
            cost, feedback = float(self.now.link_costs(flow).sum()), {} if self._preview else self._revealed()
        if self.scenario.report_backlog:
            feedback["backlog"] = named(network.nodes, self.owed.queues)
        backlog = float(self.owed.queues.sum()) / self.layout.load
        return Outcome(feedback, {"cost": cost, "backlog": backlog, "fit": self.owed.fit})

    def rule(self, name: str) -> Json:
        waiting = self.owed.queues + self.now.arrivals
        if name == "per-slot":
            flow = self._per_slot.solve(self.now, waiting)
        elif name == "offline":
            flow = self._offline.decision(self.slot)
        else:
            flow = self._pass_on(waiting)
        return named(self.network.links, np.clip(flow, 0, self.now.limits))

    @cached_property
    def _per_slot(self) -> PerSlot:
        return PerSlot(self.layout, self.now)

    @cached_property
    def _offline(self) -> OfflinePlan:
        future = self.scenario.conditions(self.layout, self.seed)
        return OfflinePlan(future, self.scenario.offline_slots, partial(offline, self.layout))

    def _pass_on(self, waiting: Floats) -> Floats:
        """Each node splits all that it holds over its usual links, in proportion to their limits."""
        network, room = self.network, self.now.limits * self.layout.usual
        share = room / np.bincount(network.tail, room)[network.tail]
        flow = np.zeros_like(room)
        for _ in range(_HOPS):
            received = np.bincount(network.head, flow, network.size + 1)[:-1]
            flow = np.minimum(share * (waiting + received)[network.tail], room)
        return flow

    def _revealed(self) -> Json:
        terms = zip(self.network.links, self.now.quadratic.tolist(), self.now.linear.tolist(), strict=True)
        costs = {link: {"quadratic": quadratic, "linear": linear} for link, quadratic, linear in terms}
        return {"costs": costs, "arrivals": named(self.network.nodes, self.now.arrivals)}

    def _slowest_links(self, flow: Floats, group: Ints) -> tuple[float, Floats]:
        """The sum of each group's largest delay, and a subgradient that links at a tie share equally."""
        delays, worst = self.now.link_costs(flow), np.zeros(group.max() + 1)
        np.maximum.at(worst, group, delays)
        tied = delays == worst[group]
        return float(worst.sum()), self.now.slopes(flow) * tied / np.bincount(group, tied)[group]

    def _read(self, decision: Json) -> Floats:
        """A flow that the slot does not permit is refused, so that nothing wins by cheating."""
        flow = self.network.by_link(decision, np.nan)
        if not (permitted := (flow >= 0) & (flow <= self.now.limits)).all():
            link = self.network.links[permitted.argmin()]
            raise InvalidInput(f"decision.{link}", f"{quote(decision.get(link))} is not permitted in slot {self.slot}")
        return flow
