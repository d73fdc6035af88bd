"""How users name settings and contenders, for the commands and the studies alike."""

import re
import tomllib
from collections.abc import Collection
from typing import Any

from mecbo import InvalidInput
from mecbo.hosting import KINDS, controller_class, read_controller
from mecbo.typing import Json
from mecbo.validation import quote
from mecbo_sim._worlds.base import Scenario
from mecbo_sim._worlds.catalog import BadSetting, did_you_mean, load_scenario


def load_with_flags(source: str, assignments: list[str], switches: list[tuple[str, str, Any]]) -> Scenario:
    """A scenario with `--set` and each given (flag, key, value) applied. An error names the flag that caused it."""
    pairs = (_read_assignment(text, "--set") for text in assignments)
    given = [(f"--set {key}", key, value) for key, value in pairs] + [each for each in switches if each[2] is not None]
    try:
        return load_scenario(source, {key: value for _, key, value in given})
    except BadSetting as error:
        flag = next(flag for flag, key, _ in reversed(given) if key == error.key)
        if flag.startswith("--set"):
            raise InvalidInput(f"--set {error.field}", error.cause) from None
        cause = f"does not apply to {source}" if error.cause == "is not a known field" else error.cause
        raise InvalidInput(flag, cause) from None


def name_contenders(
    scenario: Scenario, given: list[str] | None, problem_kind: str, *, check: bool, peers: Collection[str] = ()
) -> list[str]:
    """The distinct contenders, with the default under its own name.

    Leave `check` off for a server, which may have controllers from packages that are not installed here.
    `peers` are further names for a refusal to offer.
    """
    default = read_controller(None, problem_kind)["kind"]
    specs = list(dict.fromkeys(re.sub(r"^default(?=:|$)", default, spec) for spec in given or ["default"]))
    for spec in specs:
        kind = read_controller_spec(spec)["kind"]
        if kind in scenario.rules and kind != spec and kind not in KINDS[problem_kind].controllers:
            raise InvalidInput("--controller", f"the rule {kind} takes no options")
        if check and spec not in scenario.rules:
            try:
                controller_class(problem_kind, kind)
            except InvalidInput as error:
                hint = did_you_mean(kind, [*KINDS[problem_kind].controllers, *scenario.rules, *peers])
                cause = f"{error.cause}. The rules are {', '.join(scenario.rules)}"
                cause += f". The peers are {', '.join(peers)}" if peers else ""
                raise InvalidInput("--controller", cause + hint) from None
    return specs


def read_controller_spec(text: str) -> Json:
    """`tvbo:rho=0.048,window=50` as a controller's settings."""
    kind, _, options = text.partition(":")
    assignments = re.split(r",(?=\s*\w+\s*=)", options) if options else []
    return {**dict(_read_assignment(each, "--controller") for each in assignments), "kind": kind.strip()}


def read_change(text: str, verb: str) -> Json:
    """`d5@200` as a `[[changes]]` table."""
    if not (found := re.fullmatch(r"(.+)@(\d{1,12})", text)):
        raise InvalidInput(f"--{verb}", f"expected NAME@SLOT, such as d5@200, not {quote(text)}")
    return {"slot": int(found[2]), verb: found[1].split(",")}


def read_budget(text: str, metric: str, flag: str) -> Json:
    """`0.8` or `-15%` as a `[[budgets]]` table."""
    try:
        if found := re.fullmatch(r"-(.+)%", text.strip()):
            return {"metric": metric, "below_optimum": float(found[1]) / 100}
        return {"metric": metric, "average": float(text)}
    except ValueError:
        cause = f"expected a mean such as 0.8, or -15% for that much under the optimum's, not {quote(text)}"
        raise InvalidInput(flag, cause) from None


def _read_assignment(text: str, flag: str) -> tuple[str, Any]:
    """`KEY=VALUE`, where the value is TOML, or else plain text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise InvalidInput(flag, f"expected KEY=VALUE, not {quote(text)}")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key, value
