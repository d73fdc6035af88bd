"""Robots that learn one sparse terrain classifier, from section V of Paternain, Lee, Zavlanos and Ribeiro.

Shapes: N robots, I images a slot, D features. A robot's cost is ‖x‖₁/N, and its constraint is its mean logistic
loss on this slot's images, less the tolerance: the paper's problem (24).
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import islice
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy.sparse import csr_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import expit

from mecbo import InvalidInput
from mecbo.typing import Floats, Ints, Json
from mecbo.validation import Schema
from mecbo_sim._worlds.base import Metric, Outcome, Scenario, World, stream
from mecbo_sim._worlds.networks.common import Amount, Size, cvxpy, solved
from mecbo_sim._worlds.networks.terrain import GRASS, PAVEMENT, Terrain, generate

Metres = Annotated[float, Field(ge=0, le=1e6)]


class Robots(Schema):
    count: Annotated[int, Field(ge=1, le=200)] = 20  # N
    neighbours: Annotated[int, Field(ge=0, le=199)] = 3
    """Each is linked to so many of those that start nearest, and further links connect all. 0 means no links."""
    images: Annotated[int, Field(ge=1, le=200)] = 24  # I
    stride_m: Metres = 0.1
    """The deviation of a step of the random walk, along each axis."""


class Ground(Schema):
    """A square, with two streets that cross at its centre."""

    half_side_m: Annotated[float, Field(ge=1e-3, le=1e6)] = 15.0  # L
    half_street_m: Metres = 5.0


class Classifier(Schema):
    tolerance: Amount = 0.35  # δ
    proximity: Amount = 0.1  # γ
    bound: Size = 5.0
    """On the size of each weight."""
    start_spread: Amount = 0.0
    """The deviation of the random weights that each robot holds in the first slot, whatever it is told."""


class RobotsScenario(Scenario):
    kind: Literal["robots"]
    robots: Robots = Robots()
    ground: Ground = Ground()
    classifier: Classifier = Classifier()
    terrain: Terrain = Terrain()

    debt_metric: ClassVar[str] = "fit"

    def world(self, seed: int) -> World:

        return RobotsWorld(self, seed)

    @property
    def metrics(self) -> tuple[Metric, ...]:
        return (
            Metric("cost", "Cost", "mean ‖x‖₁"),
            Metric("disagreement", "Disagreement"),
            Metric("fit", "Local fit", "", "last"),
            Metric("network_fit", "Network fit", "", "last"),
            Metric("accuracy", "Accuracy", "%"),
            Metric("least_accuracy", "Least accuracy", "%"),
        )

    @property
    def rules(self) -> Mapping[str, str]:
        return {"offline": "The sparsest one classifier that keeps every robot's mean loss in tolerance, in hindsight."}

    @property
    def fixed_rule(self) -> str:
        """There is no classifying without learning."""
        return "offline"

    @property
    def reference(self) -> str:
        return "offline"

    @property
    def optimum(self) -> str:
        return "offline"

    def notes(self) -> list[str]:
        return ["The terrain is a generated stand-in for the paper's images, which are not public."]


class RobotsWorld(World):
    ground: Ints  # (N,): the terrain under each robot
    held: Floats  # (N, D): the classifiers of the slot played last

    def __init__(self, scenario: RobotsScenario, seed: int) -> None:
        self.scenario, self.seed, self.slot = scenario, seed, -1
        count, classifier = scenario.robots.count, scenario.classifier
        self.names = [f"r{number}" for number in range(1, count + 1)]
        self.patches = generate(scenario.terrain, stream(seed, "terrain"))
        self.edges = _link(next(self._positions()), scenario.robots.neighbours)
        self._grounds, self._camera = self.grounds(), stream(seed, "images")
        self._excess = np.zeros((count, count))  # Σ_t f_j(t, x_i) − δ, as [j, i]
        self.problem = {
            "kind": "consensus",
            "agents": self.names,
            "edges": [[self.names[i], self.names[j]] for i, j in self.edges.T],
            "lower": [-classifier.bound] * scenario.terrain.features,
            "upper": [classifier.bound] * scenario.terrain.features,
            "constraints": 1,
            "proximity": classifier.proximity,
        }

    def grounds(self) -> Iterator[Ints]:
        """The terrain under each robot, from the first slot on."""
        for position in self._positions():
            yield np.where(np.abs(position).min(axis=1) < self.scenario.ground.half_street_m, PAVEMENT, GRASS)

    def step(self) -> None:
        robots = self.scenario.robots
        self.slot, self.ground = self.slot + 1, next(self._grounds)
        chosen = self._camera.integers(self.scenario.terrain.patches, size=(robots.count, robots.images))
        self._seen = self.patches.training[self.ground[:, None], chosen]  # (N, I, D)

    def play(self, decision: Json) -> Outcome:
        classifier, count, feedback = self.scenario.classifier, len(self.names), {}
        x = np.array([decision[name]["x"] for name in self.names])
        if not (permitted := (np.abs(x) <= classifier.bound).all(axis=1)).all():
            raise InvalidInput(f"decision.{self.names[permitted.argmin()]}", f"is out of bounds in slot {self.slot}")
        if self.slot == 0 and classifier.start_spread:
            x = stream(self.seed, "start").normal(0, classifier.start_spread, x.shape)
            x = x.clip(-classifier.bound, classifier.bound)
            feedback["applied"] = self._write(x)
        self.held = x
        margins = self._seen @ x.T  # (N, I, N): each robot's images under every robot's classifier
        excess = np.logaddexp(0, -margins).mean(axis=1) - classifier.tolerance
        self._excess += excess
        slopes = -np.einsum("ni,nid->nd", expit(-np.einsum("nin->ni", margins)), self._seen) / margins.shape[1]
        costs = np.abs(x).sum(axis=1) / count
        columns = costs, np.sign(x) / count, excess.diagonal()[:, None], slopes[:, None]
        feedback["agents"] = {
            name: dict(zip(("cost", "gradient", "constraints", "jacobian"), row, strict=True))
            for name, row in zip(self.names, zip(*(column.tolist() for column in columns), strict=True), strict=True)
        }
        gaps, accuracy = self.gaps(), self.accuracy().mean(axis=0)
        figures = {
            "cost": costs.sum(),
            "disagreement": gaps.mean() if gaps.size else np.nan,
            "fit": max(self._excess.diagonal().max(), 0),
            "network_fit": max(self._excess.max(), 0),
            "accuracy": accuracy.mean(),
            "least_accuracy": accuracy.min(),
        }
        return Outcome(feedback, {key: float(value) for key, value in figures.items()})

    def gaps(self) -> Floats:
        """‖x_i − x_j‖ on each edge."""
        return np.linalg.norm(self.held[self.edges[0]] - self.held[self.edges[1]], axis=1)

    def accuracy(self) -> Floats:
        """Percent right on the test patches, as (terrain, robot). A classifier with no opinion gets half."""
        return 50 * (1 + np.sign(self.patches.test @ self.held.T).mean(axis=1))

    def rule(self, name: str) -> Json:
        return self._write(np.tile(self._offline, (len(self.names), 1)))

    @cached_property
    def _offline(self) -> Floats:
        """If no classifier is within the tolerance, the one that comes nearest."""
        cp, classifier = cvxpy(), self.scenario.classifier
        paved = sum(islice(self.grounds(), self.scenario.slots), np.zeros(len(self.names))) / self.scenario.slots
        x, losses = cp.Variable(self.scenario.terrain.features), cp.Variable(2)
        rules = [
            cp.mean(cp.logistic(-(csr_array(seen) @ x))) <= losses[k] for k, seen in enumerate(self.patches.training)
        ]
        rules.append(cp.abs(x) <= classifier.bound)
        # A robot's loss is linear in its share of pavement, so the two extremes stand for all.
        worst = cp.max(np.array([[1 - share, share] for share in (paved.min(), paved.max())]) @ losses)
        if not solved(cp.Problem(cp.Minimize(cp.norm1(x)), [*rules, worst <= classifier.tolerance])):
            solved(cp.Problem(cp.Minimize(worst), rules))
        return x.value.clip(-classifier.bound, classifier.bound)

    def _positions(self) -> Iterator[Floats]:
        """Random walks that bounce off the square's sides."""
        rng, robots, side = stream(self.seed, "walks"), self.scenario.robots, self.scenario.ground.half_side_m
        free = rng.uniform(-side, side, (robots.count, 2))
        while True:
            yield np.abs((free - side) % (4 * side) - 2 * side) - side
            free = free + rng.normal(0, robots.stride_m, free.shape)

    def _write(self, x: Floats) -> Json:
        return {name: {"x": point} for name, point in zip(self.names, x.tolist(), strict=True)}


def _link(positions: Floats, neighbours: int) -> Ints:
    """The ends of the edges, as (2, edges): to each robot's nearest, and along the shortest tree that joins all."""
    if not neighbours:
        return np.empty((2, 0), int)
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    linked = minimum_spanning_tree(distances).toarray() > 0
    np.put_along_axis(linked, distances.argsort(axis=1)[:, 1 : neighbours + 1], True, axis=1)
    return np.array(np.triu(linked | linked.T, 1).nonzero())
