"""The offloading problem: its definition, and the checks of a slot's context and feedback against it."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mecbo._core.errors import InvalidInput, quote
from mecbo._core.logs import Log
from mecbo._core.problem import Problem
from mecbo._core.records import Observation, Suggestion
from mecbo._core.validation import Name, NonNegative, Number, path, require_known, require_unique
from mecbo.offloading._capacity import check_room, nearest_within
from mecbo.offloading._logs import read_log
from mecbo.offloading._schema import (
    KNOBS,
    LOCAL,
    MAX_BUDGETS,
    MAX_DEVICES,
    MAX_LINKS,
    MAX_STATIONS,
    Budget,
    Device,
    Guardrail,
    OffloadingContext,
    OffloadingDecision,
    OffloadingFeedback,
    OffloadingHoldout,
)
from mecbo.offloading._space import Space
from mecbo.typing import Ints, Json

_NO_SUCH_KNOB = "must be left out, since the device has no such knob"


class OffloadingProblem(Problem):
    """Devices that each run a task per slot, locally or on one of the stations."""

    kind: Literal["offloading"]
    stations: Annotated[list[Name], Field(max_length=MAX_STATIONS)] = []
    devices: Annotated[list[Device], Field(min_length=1, max_length=MAX_DEVICES)]
    budgets: Annotated[list[Budget], Field(max_length=MAX_BUDGETS)] = []
    guardrail: Guardrail | None = None
    holdout: OffloadingHoldout | None = None
    failure_cost: Number | None = None
    capacity: Annotated[dict[Name, Annotated[int, Field(ge=0, le=10**9)]], Field(max_length=MAX_STATIONS)] = {}
    switch_cost: NonNegative = 0.0

    context_type: ClassVar[Any] = OffloadingContext
    decision_type: ClassVar[Any] = OffloadingDecision
    feedback_type: ClassVar[Any] = OffloadingFeedback

    @cached_property
    def space(self) -> Space:
        return Space(self.devices, self.stations)

    @cached_property
    def seats(self) -> Ints:
        """(T,), the most devices that each target may take."""
        everyone = len(self.devices)
        return np.array([min(self.capacity.get(name, everyone), everyone) for name in self.space.targets])

    @model_validator(mode="after")
    def _check(self) -> Self:
        if LOCAL in self.stations:
            raise InvalidInput("stations", f"the name {quote(LOCAL)} is kept for a device's own CPU")
        require_unique(self.stations, "stations")
        require_unique((device.id for device in self.devices), "devices")
        targets, ids = {LOCAL, *self.stations}, {device.id for device in self.devices}
        links = sum(
            len(set(device.targets or ()) - {LOCAL}) if device.targets else len(self.stations)
            for device in self.devices
        )
        if links > MAX_LINKS:
            cause = f"may have at most {MAX_LINKS} links to stations in all, not {links}; give each its own targets"
            raise InvalidInput("devices", cause)
        for index, device in enumerate(self.devices):
            require_unique(device.targets or (), path("devices", index, "targets"))
            require_known(device.targets or (), targets, path("devices", index, "targets"), "station")
        require_known(self.capacity, targets - {LOCAL}, "capacity", "station")
        require_unique((budget.id for budget in self.budgets), "budgets")
        for index, budget in enumerate(self.budgets):
            require_unique(budget.devices or (), path("budgets", index, "devices"))
            require_known(budget.devices or (), ids, path("budgets", index, "devices"), "device")
        if self.guardrail:
            self.check_baseline(self.guardrail.baseline, "guardrail.baseline")
        if self.holdout:
            self.check_baseline(self.holdout.baseline, "holdout.baseline")
        return self

    def check_baseline(self, baseline: Json, field: str) -> None:
        """Refuse a decision, given at `field`, that could not be suggested in a slot where no device is idle."""
        require_known(baseline, self.space.device_index, field, "device")
        for device in self.devices:
            where = path(field, device.id)
            if (action := baseline.get(device.id)) is None:
                raise InvalidInput(where, "is required: the baseline covers every device")
            if action["target"] not in (device.targets or self.space.target_index):
                raise InvalidInput(f"{where}.target", f"{quote(action['target'])} is not one of the device's targets")
            for knob, allowed in zip(KNOBS, (device.power_w, device.cpu_hz), strict=True):
                if (knob in action) != (allowed is not None):
                    raise InvalidInput(f"{where}.{knob}", "is required" if allowed else _NO_SUCH_KNOB)
                if allowed and not allowed.holds(action[knob]):
                    raise InvalidInput(f"{where}.{knob}", f"{action[knob]:g} is outside the device's range")
        for station, count in Counter(action["target"] for action in baseline.values()).items():
            if count > (most := self.capacity.get(station, count)):
                raise InvalidInput(field, f"puts {count} devices on {quote(station)}, whose capacity is {most}")

    def check_context(self, context: Json) -> None:
        space, devices = self.space, context.get("devices", {})
        require_known(devices, space.device_index, "context.devices", "device")
        for name, known in devices.items():
            if not known.get("signal_dbm", {}).keys() <= space.stations:
                field = path("context.devices", name, "signal_dbm")
                require_known(known["signal_dbm"], space.stations, field, "station")
        if context.get("unavailable"):
            require_known(context["unavailable"], space.stations, "context.unavailable", "station")
            options = np.add.reduceat(space.available(context)[space.links.target], space.links.start[:-1])
            if (stranded := np.flatnonzero(space.active(context) & (options == 0))).size:
                name = quote(space.devices[stranded[0]])
                raise InvalidInput("context.unavailable", f"leaves device {name} with no permitted target")
        if self.capacity:
            check_room(space, self.seats, context)

    def check_feedback(self, feedback: Json, suggestion: Suggestion) -> None:
        space, overrides = self.space, feedback.get("applied", {})
        require_known(feedback.get("devices", ()), space.device_index, "devices", "device")
        require_known(overrides, space.device_index, "applied", "device")
        for name in self.lost(feedback):
            if name not in suggestion.decision and name not in overrides:
                raise InvalidInput(path("devices", name, "failed"), "cannot be, since the device was idle")
            if feedback["devices"][name].get("cost"):
                cause = "must be left out, since the task failed; the problem's failure_cost says what that costs"
                raise InvalidInput(path("devices", name, "cost"), cause)
        for name, override in overrides.items():
            action, device = {**suggestion.decision.get(name, {}), **override}, self.devices[space.device_index[name]]
            knobs = [knob for knob in KNOBS if getattr(device, knob)]
            for part in ("target", *knobs):
                if part not in action:
                    raise InvalidInput(path("applied", name, part), "is required, since the device was idle")
            for part in sorted(override.keys() - {"target", *knobs}):
                raise InvalidInput(path("applied", name, part), _NO_SUCH_KNOB)
            require_known([action["target"]], space.target_index, path("applied", name, "target"), "station")
            in_use = "cpu_hz" if action["target"] == LOCAL else "power_w"
            if action.get(in_use) == 0:
                raise InvalidInput(path("applied", name, in_use), "must be above zero, since the task used it")

    def within_capacity(self, context: Json, target: Ints) -> Ints:
        """Each device's target (M,), with as few changed as it takes to keep to `capacity` and to what is available."""
        return nearest_within(self.space, self.seats, context, target)

    def applied(self, suggested: Json, feedback: Json) -> Json:
        overrides = feedback.get("applied")
        if not overrides:
            return suggested
        return suggested | {name: {**suggested.get(name, {}), **action} for name, action in overrides.items()}

    def read_log(
        self, data: bytes, columns: Mapping[str, str] | None = None, aliases: Mapping[str, str] | None = None
    ) -> Log:
        return read_log(data, self.space, columns or {}, aliases or {})

    @staticmethod
    def lost(feedback: Json) -> list[str]:
        """The devices whose tasks were lost."""
        return [name for name, told in feedback.get("devices", {}).items() if told.get("failed")]

    def cost(self, observation: Observation) -> float:
        """What was told, and `failure_cost` for each lost task. Without one, a lost task has no known cost to add."""
        return observation.feedback["cost"] + (self.failure_cost or 0.0) * len(self.lost(observation.feedback))

    def charge(self, usual: float) -> float:
        """What to count for one lost task, where a task that is not lost costs about `usual`."""
        from mecbo._bayes.failures import default_failure_cost  # which imports Numba

        return default_failure_cost(usual) if self.failure_cost is None else self.failure_cost
