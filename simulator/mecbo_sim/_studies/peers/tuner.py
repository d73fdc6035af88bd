"""Puts a black-box search in charge of an offloading problem, as its user would."""

import math
from abc import ABC, abstractmethod
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from mecbo import InvalidInput
from mecbo.offloading import Device, OffloadingProblem
from mecbo.typing import Json
from mecbo.validation import Schema, parse

INITIAL_SLOTS = 10


class Form(Schema):
    """What a careful user might change. With none of it, the tuner is as it comes."""

    window: Annotated[int, Field(ge=INITIAL_SLOTS)] | None = None
    """Learn from only this many latest slots."""
    log_costs: bool = False
    log_knobs: bool = False
    """Search powers and frequencies on a logarithmic scale."""
    per_device: bool = False
    """Run a search for each device, once the devices are seen to report their own costs."""


class Search(ABC):
    """Minimises a cost over the actions of some devices."""

    libraries: ClassVar[tuple[str, ...]]

    def __init__(self, devices: list[Device], targets: list[str], form: Form, rng: np.random.Generator) -> None:
        self.devices, self.form, self.rng = devices, form, rng
        self.targets = {device.id: device.targets or targets for device in devices}

    @abstractmethod
    def ask(self) -> tuple[Json, Any]:
        """A decision for these devices, and a ticket to hand back."""

    @abstractmethod
    def tell(self, decision: Json, cost: float, ticket: Any) -> None:
        """`decision` is what was really done, which may not be what was asked. A logged slot has no ticket."""


class _Answer(NamedTuple):
    decision: Json
    asked: dict[Search, tuple[Json, Any]]


class Tuner:
    """It ignores task sizes and signals, for which no such tuner has a place, and starts again after a change."""

    def __init__(self, search: type[Search], form: Json, problem: Json, seed: int) -> None:
        self._search, self._form, self._rng = search, Form(**form), np.random.default_rng(seed)
        self._unit = 0.0
        self.change_problem(problem)

    def change_problem(self, problem: Json) -> None:
        if problem["kind"] != "offloading" or problem.get("budgets") or problem.get("guardrail"):
            raise InvalidInput("problem", "a general tuner takes only offloading problems with no budget or guardrail")
        self._problem: OffloadingProblem = parse(OffloadingProblem, problem)
        self._start([self._problem.devices])

    def suggest(self, context: Json | None) -> _Answer:
        space = self._problem.space
        asked = {search: search.ask() for search in self._searches}
        view = space.context_arrays(context or {})
        target, power, cpu, _ = space.decision_arrays(
            {name: each for part, _ in asked.values() for name, each in part.items()}
        )
        is_open = view.allowed[np.arange(len(target)), target]
        target = np.where(is_open, target, view.allowed.argmax(axis=1))
        return _Answer(space.decision(view.active, target, power, cpu), asked)

    def observe(self, answer: _Answer, /, *, failed: bool = False, **feedback: Any) -> None:
        if not failed:
            self._learn(self._problem.applied(answer.decision, feedback), feedback, answer.asked)

    def learn_log(self, data: bytes) -> None:
        for row in self._problem.read_log(data):
            self._learn(row.decision, {"cost": row.feedback["cost"]}, {})

    def _start(self, groups: list[list[Device]]) -> None:
        self._searches = [self._search(group, self._problem.space.targets, self._form, self._rng) for group in groups]

    def _learn(self, played: Json, feedback: Json, asked: dict[Search, tuple[Json, Any]]) -> None:
        own = {name: each["cost"] for name, each in feedback.get("devices", {}).items() if "cost" in each}
        if self._form.per_device and own and len(self._searches[0].devices) > 1:
            self._start([[device] for device in self._problem.devices])
        for search in self._searches:
            wanted, ticket = asked.get(search, ({}, None))
            done = {device.id: played.get(device.id) or wanted.get(device.id) for device in search.devices}
            cost = own.get(search.devices[0].id) if len(self._searches) > 1 else feedback["cost"]
            if cost is not None and all(each and each["target"] in search.targets[name] for name, each in done.items()):
                search.tell(done, self._transform(cost), ticket)

    def _transform(self, cost: float) -> float:
        """asinh is the logarithm well above its unit, and goes on through zero and negative costs."""
        self._unit = self._unit or abs(cost) / 1000
        return math.asinh(cost / self._unit) if self._form.log_costs and self._unit else cost
