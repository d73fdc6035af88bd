"""The offloading problem: its definition, and the checks of a slot's context and feedback against it."""

from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from mecbo._core.errors import InvalidInput, quote
from mecbo._core.problem import LoggedSlot, Problem
from mecbo._core.records import Observation, Suggestion
from mecbo._core.validation import Name, path, require_known, require_unique
from mecbo.offloading._logs import read_log
from mecbo.offloading._schema import (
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
)
from mecbo.offloading._space import Space
from mecbo.typing import Json


class OffloadingProblem(Problem):
    """Devices that each run a task per slot, locally or on one of the stations."""

    kind: Literal["offloading"]
    stations: Annotated[list[Name], Field(max_length=MAX_STATIONS)] = []
    devices: Annotated[list[Device], Field(min_length=1, max_length=MAX_DEVICES)]
    budgets: Annotated[list[Budget], Field(max_length=MAX_BUDGETS)] = []
    guardrail: Guardrail | None = None

    context_type: ClassVar[Any] = OffloadingContext
    decision_type: ClassVar[Any] = OffloadingDecision
    feedback_type: ClassVar[Any] = OffloadingFeedback

    @cached_property
    def space(self) -> Space:
        return Space(self.devices, self.stations)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if LOCAL in self.stations:
            raise InvalidInput("stations", f"the name {quote(LOCAL)} is kept for a device's own CPU")
        require_unique(self.stations, "stations")
        require_unique((device.id for device in self.devices), "devices")
        if (links := len(self.devices) * len(self.stations)) > MAX_LINKS:
            raise InvalidInput("devices", f"devices times stations must be at most {MAX_LINKS}, not {links}")
        targets, ids = {LOCAL, *self.stations}, {device.id for device in self.devices}
        for index, device in enumerate(self.devices):
            require_unique(device.targets or (), path("devices", index, "targets"))
            require_known(device.targets or (), targets, path("devices", index, "targets"), "station")
        require_unique((budget.id for budget in self.budgets), "budgets")
        for index, budget in enumerate(self.budgets):
            require_unique(budget.devices or (), path("budgets", index, "devices"))
            require_known(budget.devices or (), ids, path("budgets", index, "devices"), "device")
        if self.guardrail:
            require_known(self.guardrail.baseline, ids, "guardrail.baseline", "device")
            self._check_baseline(self.guardrail.baseline, targets)
        return self

    def _check_baseline(self, baseline: Json, targets: set[str]) -> None:
        for device in self.devices:
            where = path("guardrail.baseline", device.id)
            if (action := baseline.get(device.id)) is None:
                raise InvalidInput(where, "is required: the baseline covers every device")
            if action["target"] not in (device.targets or targets):
                raise InvalidInput(f"{where}.target", f"{quote(action['target'])} is not one of the device's targets")
            for knob, allowed in (("power_w", device.power_w), ("cpu_hz", device.cpu_hz)):
                if not allowed.holds(action[knob]):
                    raise InvalidInput(f"{where}.{knob}", f"{action[knob]:g} is outside the device's range")

    def check_context(self, context: Json) -> None:
        space, devices = self.space, context.get("devices", {})
        require_known(devices, space.device_index, "context.devices", "device")
        for name, known in devices.items():
            if not known.get("signal_dbm", {}).keys() <= space.stations:
                field = path("context.devices", name, "signal_dbm")
                require_known(known["signal_dbm"], space.stations, field, "station")
        if context.get("unavailable"):
            require_known(context["unavailable"], space.stations, "context.unavailable", "station")
            view = space.context_arrays(context)
            stranded = (view.active & ~view.allowed.any(axis=1)).nonzero()[0]
            if stranded.size:
                name = quote(space.devices[stranded[0]])
                raise InvalidInput("context.unavailable", f"leaves device {name} with no permitted target")

    def check_feedback(self, feedback: Json, suggestion: Suggestion) -> None:
        space = self.space
        require_known(feedback.get("devices", ()), space.device_index, "devices", "device")
        require_known(feedback.get("applied", ()), space.device_index, "applied", "device")
        for name, override in feedback.get("applied", {}).items():
            action = {**suggestion.decision.get(name, {}), **override}
            for part in ("target", "power_w", "cpu_hz"):
                if part not in action:
                    raise InvalidInput(path("applied", name, part), "is required, since the device was idle")
            require_known([action["target"]], space.target_index, path("applied", name, "target"), "station")
            in_use = "cpu_hz" if action["target"] == LOCAL else "power_w"
            if action[in_use] == 0:
                raise InvalidInput(path("applied", name, in_use), "must be above zero, since the task used it")

    def applied(self, suggested: Json, feedback: Json) -> Json:
        overrides = feedback.get("applied")
        if not overrides:
            return suggested
        return suggested | {name: {**suggested.get(name, {}), **action} for name, action in overrides.items()}

    def read_log(self, data: bytes) -> list[LoggedSlot]:
        return read_log(data, self.space)

    def cost(self, observation: Observation) -> float:
        return observation.feedback["cost"]
