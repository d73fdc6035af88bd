"""Robots that learn one sparse terrain classifier, from section V of Paternain, Lee, Zavlanos and Ribeiro."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from mecbo.validation import Schema
from mecbo_sim._saddle._settings import Amount, Size
from mecbo_sim._saddle._terrain import Terrain
from mecbo_sim._world import Metric, Scenario, World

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
        from mecbo_sim._saddle._robots_world import RobotsWorld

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
