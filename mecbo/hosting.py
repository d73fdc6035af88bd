"""What a program that hosts controllers needs: to find them by name, build them, and save and load their state.

The service and the simulator are two such programs. One that only wants decisions needs `mecbo.Learner` alone.
"""

from functools import cache
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Any

from mecbo._core.controller import PENDING_WINDOW, Controller
from mecbo._core.errors import InvalidInput, import_extra, quote, require_extra
from mecbo._core.problem import Kind, LoggedSlot, Problem
from mecbo._core.records import Suggestion
from mecbo._core.state import OtherVersion, flush_to_disk, load_state, replace_state, save_state
from mecbo._core.validation import parse
from mecbo._supervision.controls import Control
from mecbo._supervisor import Supervisor, explanation, marks
from mecbo.offloading._kind import OFFLOADING
from mecbo.saddle._kinds import SADDLE_KINDS
from mecbo.tasks._kind import TASKS
from mecbo.typing import Json

__all__ = [
    "KINDS",
    "PENDING_WINDOW",
    "Control",
    "Kind",
    "LoggedSlot",
    "OtherVersion",
    "Supervisor",
    "build_controller",
    "controller_class",
    "explain",
    "flush_to_disk",
    "import_extra",
    "load_state",
    "marks",
    "read_controller",
    "read_problem",
    "replace_state",
    "require_extra",
    "save_state",
]

ENTRY_POINT_GROUP = "mecbo.controllers"
KINDS = {kind.name: kind for kind in (OFFLOADING, TASKS, *SADDLE_KINDS)}


def read_problem(raw: object, field: str = "problem") -> Problem:
    """A checked definition of whichever kind it names."""
    if not isinstance(raw, dict):
        raise InvalidInput(field, "must be an object")
    kind = raw.get("kind")
    if not isinstance(kind, str) or kind not in KINDS:
        given = f", not {quote(kind)}" if "kind" in raw else ""
        raise InvalidInput(f"{field}.kind", f"must be one of {', '.join(KINDS)}{given}")
    return parse(KINDS[kind].problem, raw, field)


def read_controller(raw: object, problem_kind: str) -> Json:
    """A controller's settings with `kind` filled in. Options are checked when it is built."""
    settings = {} if raw is None else raw
    if not isinstance(settings, dict):
        raise InvalidInput("controller", 'must be an object, such as {"kind": "tvbo"}')
    return {"kind": next(iter(KINDS[problem_kind].controllers)), **settings}


def build_controller(problem: Problem, settings: Json, seed: int) -> Controller[Any]:
    """A controller that has learned nothing yet, from the result of `read_controller`."""
    options = dict(settings)
    chosen = controller_class(problem.kind, options.pop("kind"))
    return chosen(problem, parse(chosen.options_type, options, "controller"), seed)


def controller_class(problem_kind: str, name: object) -> type[Controller[Any]]:
    ours = KINDS[problem_kind].controllers
    if isinstance(name, str):
        if name in ours:
            return resolve_name(ours[name])
        for target in _plugins().get(name, []):
            if (found := resolve_name(target)).problem_kind == problem_kind:
                return found
    known = f"{', '.join(ours)} for {problem_kind} problems"
    plugins = f" (or from another package: {', '.join(_plugins())})" if _plugins() else ""
    raise InvalidInput("controller.kind", f"must be one of {known}{plugins}, not {quote(name)}")


def explain(problem: Problem, controller: str, suggestion: Suggestion) -> Json:
    """Why the controller of that name made a suggestion, under the problem that held at the time."""
    return explanation(problem, controller_class(problem.kind, controller), suggestion)


@cache
def _plugins() -> dict[str, list[str]]:
    """Loaded only when named, so that one broken package harms no other controller."""
    found: dict[str, list[str]] = {}
    for point in entry_points(group=ENTRY_POINT_GROUP):
        found.setdefault(point.name, []).append(f"{point.module}:{point.attr}")
    return found
