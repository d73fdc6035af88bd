"""One call, the key under which its result is kept, and the usual call: one contender on one seed."""

import dataclasses
import hashlib
import json
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from mecbo.hosting import KINDS, controller_class, read_controller
from mecbo.typing import Json
from mecbo.validation import plain
from mecbo_sim._runs.contenders import Contender, Controller, Decider, Peer, Rule
from mecbo_sim._runs.fingerprint import Code, reachable_code
from mecbo_sim._runs.loop import play
from mecbo_sim._worlds.base import Scenario, World

_problem_kinds: dict[str, str] = {}


class Job:
    """`function(*arguments)`, which returns a dict of JSON values and arrays, and depends on nothing else.

    Arguments are JSON values, scenarios, contenders, paths, and functions or classes that a module defines.
    A scenario comes before any controller that plays it.
    """

    def __init__(self, function: Callable[..., Json], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments
        self._modules: set[str] = set()
        self._data: list[Path] = []
        self._problem_kind = ""
        self._call = json.dumps(self._describe([function, *arguments]))

    @property
    def code(self) -> Code:
        return reachable_code(frozenset(self._modules))

    def key(self) -> str:
        """A digest of the call, its code and the contents of its data files, as this machine has them."""
        parts = [self._call, self.code.digest, *map(_contents, self._data)]
        return hashlib.sha256("\n".join(parts).encode()).hexdigest()

    def _describe(self, value: Any) -> Any:
        if isinstance(value, Scenario):
            return self._describe_scenario(value)
        if isinstance(value, Controller):
            settings = read_controller(value.settings, self._problem_kind)
            chosen = controller_class(self._problem_kind, settings["kind"])
            return self._describe([chosen, dict(sorted(settings.items()))])
        if isinstance(value, Contender) and dataclasses.is_dataclass(value):
            return self._describe([type(value), vars(value)])
        if isinstance(value, partial):
            return self._describe([value.func, value.args, value.keywords])
        if isinstance(value, Path):
            self._data.append(value)
            return "data"
        if isinstance(value, dict):
            return {key: self._describe(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self._describe(item) for item in value]
        if callable(value):
            if "<" in value.__qualname__:
                raise TypeError(f"{value.__qualname__} could hold values that a key would miss; define it in a module")
            self._modules.add(value.__module__)
            return f"{value.__module__}:{value.__qualname__}"
        return plain(value)

    def _describe_scenario(self, scenario: Scenario) -> Any:
        self._problem_kind = problem_kind(scenario)
        settings = scenario.model_dump(mode="json", exclude={"name", "description", "held_out"})
        files = {name: path and Path(path) for name, path in (settings.get("data") or {}).items()}
        return self._describe([type(scenario), KINDS[self._problem_kind].problem, settings | {"data": files}])


def problem_kind(scenario: Scenario) -> str:
    """The kind of problem that a scenario's worlds pose. Remembered, since a world can be slow to set up."""
    settings = scenario.model_dump_json()
    if settings not in _problem_kinds:
        _problem_kinds[settings] = scenario.world(0).problem["kind"]
    return _problem_kinds[settings]


def _contents(path: Path) -> str:
    """Of a file, or of all in a folder. Where they lie does not count, so results outlive a move."""
    files = sorted(each for each in path.rglob("*") if each.is_file()) if path.is_dir() else [path]
    stamps = ((file, file.stat()) for file in files)
    return " ".join(f"{file.relative_to(path)} {_digest(file, at.st_ctime_ns, at.st_size)}" for file, at in stamps)


@lru_cache(4096)
def _digest(file: Path, changed_ns: int, size: int) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


# Outside optimisers use process-wide generators and settings, and a Dask worker may have several threads.
_ONE_PEER = threading.Lock()


def trial(scenario: Scenario, contender: Contender, seed: int) -> Json:
    """A run's figures. A learner's `seconds` are CPU time, so that runs which share a core do not inflate them."""
    if isinstance(contender, Rule):
        return play(scenario, contender, seed).figures
    clocked = _Clocked(contender)
    with _ONE_PEER if isinstance(contender, Peer) else nullcontext():
        return play(scenario, clocked, seed).figures | {"seconds": np.array(clocked.seconds[: scenario.slots])}


class _Clocked(Contender):
    def __init__(self, contender: Contender) -> None:
        self.name, self._contender = contender.name, contender
        self.seconds: list[float] = []

    @contextmanager
    def enter(self, world: World, seed: int) -> Iterator[Decider]:
        with self._contender.enter(world, seed) as self._decider:
            yield self

    def suggest(self, context: Json | None) -> Any:
        start = time.thread_time()
        answer = self._decider.suggest(context)
        self.seconds.append(time.thread_time() - start)
        return answer

    def observe(self, answer: Any, /, **feedback: Any) -> None:
        start = time.thread_time()
        self._decider.observe(answer, **feedback)
        self.seconds[-1] += time.thread_time() - start

    def change_problem(self, problem: Json) -> None:
        self._decider.change_problem(problem)

    def learn_log(self, data: bytes) -> None:
        self._decider.learn_log(data)
