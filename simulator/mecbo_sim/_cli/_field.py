"""From `--controller` flags to the contenders of a race."""

import re
from typing import Any

from mecbo._errors import InvalidInput
from mecbo._registry import controller_class, read_controller
from mecbo_sim._cli._parsing import read_controller_spec
from mecbo_sim._contenders import Contender, Controller, Rule
from mecbo_sim._report import slug
from mecbo_sim._world import Scenario


def name_contenders(scenario: Scenario, given: list[str] | None, problem_kind: str, *, check: bool) -> list[str]:
    """The distinct contenders, with the default under its own name.

    Leave `check` off for a server, which may have controllers from packages that are not installed here.
    """
    default = read_controller(None, problem_kind)["kind"]
    specs = list(dict.fromkeys(re.sub(r"^default(?=:|$)", default, spec) for spec in given or ["default"]))
    for spec in specs:
        kind = read_controller_spec(spec)["kind"]
        if kind in scenario.rules and kind != spec:
            raise InvalidInput("--controller", f"the rule {kind} takes no options")
        if check and spec not in scenario.rules:
            try:
                controller_class(problem_kind, kind)
            except InvalidInput as error:
                raise InvalidInput(
                    "--controller", f"{error.cause}. The rules are {', '.join(scenario.rules)}"
                ) from None
    return specs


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
