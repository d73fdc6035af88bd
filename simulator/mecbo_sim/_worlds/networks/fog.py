"""Fog offloading, from section V-B of Chen, Ling, Shen and Giannakis (2018). Defaults are the paper's values."""

from collections.abc import Iterator
from itertools import count, cycle, permutations
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mecbo import InvalidInput
from mecbo.saddle import MAX_LINKS, MAX_NODES, Network
from mecbo.validation import Schema, path
from mecbo_sim._worlds.base import MAX_SLOTS, stream
from mecbo_sim._worlds.networks.common import Amount, Period, Size, Sizes, Wave, sine
from mecbo_sim._worlds.networks.flows import Conditions, Layout
from mecbo_sim._worlds.networks.routing import RoutingScenario, draw

Node = Annotated[int, Field(ge=1, le=MAX_NODES)]


class Nodes(Schema):
    count: Node = 20
    cpu_limit: Size = 100.0
    peer_limit: Size = 10.0
    strong: list[Node] = [6, 7, 8, 9, 10]
    strength: Size = 10.0
    """Multiplies a strong node's limits."""
    slowness: Amount = 50.0
    """Over its limit, this is a CPU's quadratic delay and a peer link's linear one."""


class Cloud(Schema):
    limit: Sizes = [100.0, 200.0]
    quadratic: Wave = Wave(range=[1.0, 3.0], swing=1.0)  # p
    linear: Wave = Wave(range=[1.0, 10.0])  # q


class Attack(Schema):
    """From the first slot on, `every` so many slots, a node's cloud link has this quadratic delay."""

    node: Node
    every: Annotated[int, Field(ge=1, le=MAX_SLOTS)]
    quadratic: Amount


class FogScenario(RoutingScenario):
    kind: Literal["fog"]
    delay: Literal["aggregate", "maximum", "aggregate-maximum"] = "aggregate"
    """A node pays for all its links (2), for the slowest (3), or for its CPU and its slowest other link."""
    period: Period = 100.0
    clusters: Annotated[list[list[Node]], Field(min_length=1, max_length=16)] = [[10, 10]]
    """Ways to cut the nodes, in order, into clusters of these sizes. They hold in turn, for one slot each."""
    nodes: Nodes = Nodes()
    cloud: Cloud = Cloud()
    arrivals: Wave = Wave(range=[45.0, 55.0], swing=1.0)  # d
    attacks: Annotated[list[Attack], Field(max_length=1_000)] = []

    usual_rule: ClassVar[tuple[str, str]] = "all-local", "Each node runs all its work on its own CPU, as it arrives."

    @property
    def dimensions(self) -> int:
        return 2 * self.nodes.count + len(self._peers())

    def layout(self, seed: int) -> Layout:
        nodes, size = self.nodes, self.nodes.count
        names = [f"n{n}" for n in range(1, size + 1)]
        strength = np.where(np.isin(np.arange(1, size + 1), nodes.strong), nodes.strength, 1.0)
        uplinks = draw(stream(seed, "limits"), self.cloud.limit, size)
        links: list[tuple[str, str, str | None, float]] = [
            *((f"{name}-cloud", name, None, limit) for name, limit in zip(names, uplinks, strict=True)),
            *(
                (f"{name}-cpu", name, None, nodes.cpu_limit * factor)
                for name, factor in zip(names, strength, strict=True)
            ),
            *((f"{names[n]}-{names[k]}", names[n], names[k], nodes.peer_limit * strength[n]) for n, k in self._peers()),
        ]
        network, group = Network(names, links), np.arange(len(links)) // size
        parallel = {"maximum": network.tail, "aggregate-maximum": network.tail + size * (group == 1)}.get(self.delay)
        return Layout(network, network.serves, group == 1, size * self.arrivals.mean, parallel)

    def conditions(self, layout: Layout, seed: int) -> Iterator[Conditions]:
        network, size, rng = layout.network, self.nodes.count, stream(seed, "slots")
        delays = self.nodes.slowness / network.limit
        limits = []
        for sizes in self.clusters:
            cluster = np.repeat(np.arange(len(sizes) + 1), [*sizes, 1])
            limits.append(network.limit * (network.serves | (cluster[network.tail] == cluster[network.head])))
        for slot, limit in zip(count(), cycle(limits)):
            wave = sine(slot, self.period, np.zeros(size))
            quadratic, linear = delays * network.serves, delays * ~network.serves
            quadratic[:size], linear[:size] = self.cloud.quadratic.draw(rng, wave), self.cloud.linear.draw(rng, wave)
            for attack in self.attacks:
                if slot % attack.every == 0:
                    quadratic[attack.node - 1] = attack.quadratic
            yield Conditions(quadratic, linear, limit, self.arrivals.draw(rng, wave))

    def _peers(self) -> list[tuple[int, int]]:
        """The ordered pairs of nodes that ever share a cluster."""
        pairs: set[tuple[int, int]] = set()
        for sizes in self.clusters:
            for size, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True):
                pairs.update(permutations(range(end - size, end), 2))
        return sorted(pairs)

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = self.nodes.count
        for index, sizes in enumerate(self.clusters):
            if sum(sizes) != size:
                raise InvalidInput(path("clusters", index), f"must add up to nodes.count ({size}), not {sum(sizes)}")
        # The first test keeps the second from listing millions of pairs.
        if max(sum(n * (n - 1) for n in sizes) for sizes in self.clusters) > MAX_LINKS or self.dimensions > MAX_LINKS:
            raise InvalidInput("clusters", f"give more than the {MAX_LINKS} links that a network may have")
        named = [("nodes.strong", node) for node in self.nodes.strong]
        for field, node in named + [(path("attacks", k, "node"), each.node) for k, each in enumerate(self.attacks)]:
            if node > size:
                raise InvalidInput(field, f"there is no node {node}, since nodes.count is {size}")
        if not self.arrivals.mean:
            raise InvalidInput("arrivals.range", "must reach above zero")
        if self.preview and self.delay != "aggregate":
            raise InvalidInput("preview", "shows each link's own cost, and a maximum delay has none")
        return self
