"""An offloading problem as arrays, for controllers.

Shapes: M devices and T targets, where target 0 is local and target n is station n.
"""

from collections.abc import Sequence
from math import nan
from typing import NamedTuple

import numpy as np

from mecbo.offloading._definition import LOCAL, Device, Range
from mecbo.typing import Floats, Ints, Json, Mask


class View(NamedTuple):
    """One slot's context. What was not given is NaN."""

    active: Mask  # (M,)
    allowed: Mask  # (M, T)
    bits: Floats  # (M,)
    cycles: Floats  # (M,)
    signal_dbm: Floats | None  # (M, T), or None if no device gave any


class Played(NamedTuple):
    """A decision. Values may lie outside today's ranges, and a knob that was not in use may be 0."""

    target: Ints  # (M,), -1 for a device that took no part or used a station that is gone
    power_w: Floats  # (M,)
    cpu_hz: Floats  # (M,)
    whole: bool  # whether every device and station in the decision still exists


class Knob:
    """One knob's ranges over all devices."""

    def __init__(self, ranges: Sequence[Range]) -> None:
        self.low = np.array([each.low for each in ranges])
        self.high = np.array([each.high for each in ranges])
        self.levels = {m: np.sort(each.levels) for m, each in enumerate(ranges) if each.levels}

    def snap(self, values: Floats) -> Floats:
        """Each device's nearest permitted value."""
        snapped = np.minimum(np.maximum(values, self.low), self.high)
        for m, levels in self.levels.items():
            snapped[m] = levels[np.abs(levels - snapped[m]).argmin()]
        return snapped


class Space:
    """Translates between names in JSON and rows in arrays."""

    def __init__(self, devices: Sequence[Device], stations: Sequence[str]) -> None:
        self.devices = [device.id for device in devices]
        self.targets = [LOCAL, *stations]
        self.stations = frozenset(stations)
        self.device_index = {name: m for m, name in enumerate(self.devices)}
        self.target_index = {name: n for n, name in enumerate(self.targets)}
        self.power = Knob([device.power_w for device in devices])
        self.cpu = Knob([device.cpu_hz for device in devices])
        self.permitted = np.ones((len(devices), len(self.targets)), bool)
        for m, device in enumerate(devices):
            if device.targets:
                self.permitted[m] = [name in device.targets for name in self.targets]

    def view(self, context: Json) -> View:
        """Names that the problem no longer has are passed over."""
        given = context.get("devices", {})
        rows = [given.get(name, {}) for name in self.devices]
        allowed = self.permitted
        if closed := context.get("unavailable"):
            allowed = allowed & np.array([name not in closed for name in self.targets])
        signals = [row.get("signal_dbm", {}) for row in rows]
        return View(
            np.array([not row.get("idle") for row in rows]),
            allowed,
            np.array([row.get("bits", nan) for row in rows]),
            np.array([row.get("cycles", nan) for row in rows]),
            np.array([[heard.get(name, nan) for name in self.targets] for heard in signals]) if any(signals) else None,
        )

    def played(self, decision: Json) -> Played:
        actions = [decision.get(name, {}) for name in self.devices]
        target = [self.target_index.get(action.get("target"), -1) for action in actions]
        return Played(
            np.array(target),
            np.array([action.get("power_w", nan) for action in actions]),
            np.array([action.get("cpu_hz", nan) for action in actions]),
            len(target) - target.count(-1) == len(decision),
        )

    def decision(self, active: Mask, target: Ints, power_w: Floats, cpu_hz: Floats) -> Json:
        """The decision as JSON, with every knob on a permitted value and idle devices left out."""
        power, cpu = self.power.snap(power_w).tolist(), self.cpu.snap(cpu_hz).tolist()
        return {
            name: {"target": self.targets[n], "power_w": p, "cpu_hz": f}
            for name, takes_part, n, p, f in zip(
                self.devices, active.tolist(), target.tolist(), power, cpu, strict=True
            )
            if takes_part
        }
