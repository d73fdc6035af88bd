"""From the names of contenders to a race's field, with a deployment for each controller."""

from typing import Any

from mecbo_sim._contenders import Contender, Controller, Rule
from mecbo_sim._notation import read_controller_spec
from mecbo_sim._report import slug
from mecbo_sim._world import Scenario


def build_field(scenario: Scenario, specs: list[str], service: Any, prefix: str, keep: bool) -> list[Contender]:
    """A lone controller's deployment is named `prefix`. Several each add their own name to it."""
    learners = [spec for spec in specs if spec not in scenario.rules]
    ids = [f"{prefix}-{slug(spec)}" if len(learners) > 1 else prefix for spec in learners]
    if len(set(ids)) < len(ids):
        ids = [f"{each}-{number}" for number, each in enumerate(ids, 1)]
    deployments = dict(zip(learners, ids, strict=True))
    return [
        Controller(spec, read_controller_spec(spec), service, deployments[spec], keep)
        if spec in learners
        else Rule(spec)
        for spec in specs
    ]
