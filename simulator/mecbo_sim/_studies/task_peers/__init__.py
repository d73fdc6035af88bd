"""What an engineer could send tasks with instead, each with settings tuned on the families."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

from mecbo import InvalidInput
from mecbo.hosting import import_extra
from mecbo.typing import Json
from mecbo.validation import parse
from mecbo_sim._runs.contenders import Decider, Peer
from mecbo_sim._studies.task_peers.caller import Caller
from mecbo_sim._studies.task_peers.ewma import Ewma
from mecbo_sim._studies.task_peers.tpe import Tpe
from mecbo_sim._studies.task_peers.vowpal import VowpalWabbit
from mecbo_sim._worlds.base import World
from mecbo_sim._worlds.tasks.terms import TaskWorld

TASK_PEERS: dict[str, type[Caller]] = {"tuned-ewma": Ewma, "vowpal-wabbit": VowpalWabbit, "optuna-tpe": Tpe}


@dataclass
class _GivenKnobs(Peer):
    """A peer that sets no knobs is given the best fixed ones, which no real user of it would know."""

    build: Callable[..., Any]

    def enter(self, world: World, seed: int) -> AbstractContextManager[Decider]:
        if not isinstance(world, TaskWorld):
            raise InvalidInput("problem", "it takes only tasks")
        return nullcontext(self.build(world.problem, seed, world.best_fixed_knobs()))


def task_peer(name: str, settings: Json | None = None) -> Peer:
    """`settings` hold one of `TASK_PEERS` as `kind`, and any changes to its tuned form."""
    options = dict(settings or {"kind": name})
    chosen = TASK_PEERS[options.pop("kind")]
    for library in chosen.libraries:
        import_extra(library, "peers", f"The peer {name}")
    return _GivenKnobs(name, partial(chosen, parse(chosen.form_type, options, "controller").model_dump()))
