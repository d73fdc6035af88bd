"""What the scenarios of flow networks have in common."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from mecbo._records import Floats, Mask
from mecbo.saddle._routing._network import Network
from mecbo_sim._world import Metric, Scenario, World

OPTIMA = {
    "per-slot": "The least cost that meets this slot's constraints, knowing the slot in advance.",
    "offline": "The least total cost that meets the constraints summed over the run, knowing every slot in advance.",
}
# The offline programme has a variable for each link and slot, and this many take a few hundred megabytes.
MAX_OFFLINE_FLOWS = 500_000


class Conditions(NamedTuple):
    """One slot. A flow x costs `quadratic`·x² + `linear`·x on each link."""

    quadratic: Floats  # (E,)
    linear: Floats  # (E,)
    limits: Floats  # (E,)
    arrivals: Floats  # (N,)

    def link_costs(self, flow: Floats) -> Floats:
        return (self.quadratic * flow + self.linear) * flow

    def slopes(self, flow: Floats) -> Floats:
        return 2 * self.quadratic * flow + self.linear


class Layout(NamedTuple):
    """What stays the same through one seed's run."""

    network: Network
    curved: Mask  # (E,): the links that can have a quadratic term
    usual: Mask  # (E,): the links that the fixed rule uses
    load: float  # the work that arrives in a mean slot, at all nodes together
    worst_link: bool = False  # a node pays for its dearest link alone, and not for all

    @property
    def names(self) -> list[tuple[str, str, str | None, float]]:
        network = self.network
        ends = [*network.nodes, None]
        rows = zip(network.links, network.tail, network.head, network.limit.tolist(), strict=True)
        return [(link, network.nodes[tail], ends[head], limit) for link, tail, head, limit in rows]


def draw(rng: np.random.Generator, ends: list[float], count: int) -> Floats:
    return rng.uniform(ends[0], ends[1], count)


class RoutingScenario(Scenario):
    preview: bool = False
    """Show every controller the slot's costs and arrivals first. Those that cannot do without always see them."""
    report_backlog: bool = False

    debt_metric: ClassVar[str] = "backlog"
    usual_rule: ClassVar[tuple[str, str]]

    @abstractmethod
    def layout(self, seed: int) -> Layout: ...

    @abstractmethod
    def conditions(self, layout: Layout, seed: int) -> Iterator[Conditions]:
        """Every slot, from the first and without end."""

    @property
    @abstractmethod
    def link_count(self) -> int: ...

    def world(self, seed: int) -> World:
        from mecbo_sim._saddle._routing_world import RoutingWorld

        return RoutingWorld(self, seed)

    @property
    def offline_slots(self) -> int:
        return min(self.slots, max(MAX_OFFLINE_FLOWS // self.link_count, 1))

    @property
    def metrics(self) -> tuple[Metric, ...]:
        return (
            Metric("cost", "Cost", "per slot"),
            Metric("backlog", "Backlog", "slots"),
            Metric("fit", "Dynamic fit", "work", "last"),
        )

    @property
    def rules(self) -> Mapping[str, str]:
        return dict([self.usual_rule]) | OPTIMA

    @property
    def fixed_rule(self) -> str:
        return self.usual_rule[0]

    @property
    def reference(self) -> str:
        return "per-slot"

    @property
    def optimum(self) -> str:
        return "per-slot"

    @property
    def extra_references(self) -> tuple[str, ...]:
        return ("offline",)

    def notes(self) -> list[str]:
        if self.offline_slots == self.slots:
            return []
        return [f"The run is too large for one programme, so offline plans {self.offline_slots} slots at a time."]
