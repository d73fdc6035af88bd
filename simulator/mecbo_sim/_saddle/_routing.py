"""What the scenarios of flow networks have in common."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from mecbo.saddle import Network
from mecbo.typing import Floats, Mask
from mecbo_sim._saddle._references import AgainstOptima
from mecbo_sim._world import Metric, World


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
        from mecbo_sim._saddle._routing_world import RoutingWorld

        return RoutingWorld(self, seed)

    @property
    def metrics(self) -> tuple[Metric, ...]:
        return (
            Metric("cost", "Cost", "per slot"),
            Metric("backlog", "Backlog", "slots"),
            Metric("fit", "Dynamic fit", "work", "last"),
        )
