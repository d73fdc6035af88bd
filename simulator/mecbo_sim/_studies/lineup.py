"""Turns the names that a user gives into contenders: rules, controllers and peers."""

from collections.abc import Callable, Collection
from importlib.util import find_spec

from mecbo import InvalidInput
from mecbo.typing import Json
from mecbo_sim._runs.contenders import Contender, Controller, Peer, Rule
from mecbo_sim._runs.jobs import problem_kind
from mecbo_sim._runs.notation import name_contenders, read_controller_spec
from mecbo_sim._studies.peers import PEERS, peer
from mecbo_sim._studies.task_peers import TASK_PEERS, task_peer
from mecbo_sim._worlds.base import Scenario

_PEERS: dict[str, tuple[Collection[str], Callable[[str, Json], Peer]]] = {
    "offloading": (PEERS, peer),
    "tasks": (TASK_PEERS, task_peer),
}


def peer_names(scenario: Scenario) -> Collection[str]:
    return _PEERS[kind][0] if (kind := problem_kind(scenario)) in _PEERS else ()


def as_peer(scenario: Scenario, spec: str) -> Peer | None:
    settings = read_controller_spec(spec)
    return _PEERS[problem_kind(scenario)][1](spec, settings) if settings["kind"] in peer_names(scenario) else None


def contender(scenario: Scenario, spec: str) -> Contender:
    if found := as_peer(scenario, spec):
        return found
    [name] = name_contenders(scenario, [spec], problem_kind(scenario), check=True, peers=peer_names(scenario))
    return Rule(name) if name in scenario.rules else Controller(name, read_controller_spec(name))


def usual_task_peers(scenario: Scenario) -> list[str]:
    """Those that are installed, and have something to decide. With one target, only a peer that sets knobs has."""
    if problem_kind(scenario) != "tasks":
        return []
    has_choice = len(scenario.world(0).problem["targets"]) > 1
    return [
        name
        for name, each in TASK_PEERS.items()
        if all(map(find_spec, each.libraries)) and (has_choice or each.sets_knobs)
    ]


def refusal(scenario: Scenario, entrant: Contender) -> str | None:
    """Why it cannot take this problem. A fault in its own options is the user's to mend, and is raised."""
    try:
        with entrant.enter(scenario.world(0), 0):
            return None
    except InvalidInput as error:
        if not error.field.startswith("problem"):
            raise
        return error.cause
