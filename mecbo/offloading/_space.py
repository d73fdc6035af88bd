"""An offloading problem as arrays, for controllers.

M   devices; row m is the problem's m-th device
T   targets; column 0 is the device's own CPU, and column n is the n-th station
L   links, the permitted pairs of a device and a target
"""

from collections.abc import Sequence
from functools import cached_property
from math import nan
from typing import NamedTuple

import numpy as np

from mecbo.offloading._schema import KNOBS, LOCAL, Device, Range
from mecbo.typing import Floats, Ints, Json, Mask


class ContextArrays(NamedTuple):
    """One slot's context, from `Space.context_arrays`. What was not given is NaN."""

    active: Mask  # (M,), false for an idle device
    allowed: Mask  # (M, T), the permitted targets that are available in this slot
    bits: Floats  # (M,)
    cycles: Floats  # (M,)
    signal_dbm: Floats | None  # (M, T), or None if no device gave any


class DecisionArrays(NamedTuple):
    """A decision, from `Space.decision_arrays`.

    One that was applied or logged may lie outside today's ranges, and a knob that was not in use may be 0.
    """

    target: Ints  # (M,), -1 for a device that took no part or used a station that is gone
    power_w: Floats  # (M,)
    cpu_hz: Floats  # (M,)
    whole: bool  # whether every device and station in the decision still exists


class Links(NamedTuple):
    """The permitted pairs, sorted by device and then by target. Device m has `start[m]` to `start[m + 1]`."""

    device: Ints  # (L,)
    target: Ints  # (L,)
    start: Ints  # (M + 1,)


class Knob:
    """One knob's ranges over all devices: `low` and `high`, of shape (M,), and the `levels` of rows that have any.

    `exists` is false for a device without this knob, which then reads as pinned at 1.
    """

    def __init__(self, ranges: Sequence[Range | None]) -> None:
        self.exists = np.array([each is not None for each in ranges])
        self.low = np.array([each.low if each else 1.0 for each in ranges])
        self.high = np.array([each.high if each else 1.0 for each in ranges])
        self.levels = {m: np.sort(each.levels) for m, each in enumerate(ranges) if each and each.levels}

    def snap(self, values: Floats) -> Floats:
        """Each device's nearest permitted value."""
        snapped = np.minimum(np.maximum(values, self.low), self.high)
        for m, levels in self.levels.items():
            snapped[m] = levels[np.abs(levels - snapped[m]).argmin()]
        return snapped


class Space:
    """Translates between names in JSON and rows and columns in arrays. A problem has one, as `problem.space`.

    Attributes:
        devices, targets: The names of the rows and of the columns. `device_index` and `target_index` invert them.
        power, cpu: The `Knob` of `power_w` and of `cpu_hz`.
        permitted: (M, T), where each device may ever run. `links` lists the same pairs, for a large, sparse network.

    >>> space = Space([Device(id="cam", power_w=Range(max=0.1), cpu_hz=Range(levels=[1e8, 1e9]))], ["north"])
    >>> space.context_arrays({"unavailable": ["north"]}).allowed
    array([[ True, False]])
    >>> space.decision(np.array([True]), np.array([1]), np.array([0.5]), np.array([2e8]))
    {'cam': {'target': 'north', 'power_w': 0.1, 'cpu_hz': 100000000.0}}
    """

    def __init__(self, devices: Sequence[Device], stations: Sequence[str]) -> None:
        self.devices = [device.id for device in devices]
        self.targets = [LOCAL, *stations]
        self.stations = frozenset(stations)
        self.device_index = {name: m for m, name in enumerate(self.devices)}
        self.target_index = {name: n for n, name in enumerate(self.targets)}
        self.power = Knob([device.power_w for device in devices])
        self.cpu = Knob([device.cpu_hz for device in devices])
        index, everywhere = self.target_index, range(len(self.targets))
        options = [sorted(index[name] for name in each.targets) if each.targets else everywhere for each in devices]
        counts = [len(each) for each in options]
        self.links = Links(np.repeat(np.arange(len(devices)), counts), np.concatenate(options), np.cumsum([0, *counts]))
        self._link_keys = self.links.device * len(self.targets) + self.links.target
        self._missing = [(device.id, knob) for device in devices for knob in KNOBS if getattr(device, knob) is None]

    @cached_property
    def permitted(self) -> Mask:
        permitted = np.zeros((len(self.devices), len(self.targets)), bool)
        permitted[self.links.device, self.links.target] = True
        return permitted

    def link_index(self, device: Ints, target: Ints) -> Ints:
        """The link of each pair, or −1 where it is not permitted or either is −1."""
        keys, wanted = self._link_keys, device * len(self.targets) + target
        found = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
        return np.where((keys[found] == wanted) & (target >= 0), found, -1)

    def active(self, context: Json) -> Mask:
        """(M,), false for an idle device."""
        given = context.get("devices", {})
        return np.array([not (name in given and given[name].get("idle")) for name in self.devices])

    def available(self, context: Json) -> Mask:
        """(T,), false for a station that is ruled out for the slot."""
        available = np.ones(len(self.targets), bool)
        available[[self.target_index[name] for name in context.get("unavailable", ()) if name in self.stations]] = False
        return available

    def open_links(self, context: Json) -> Mask:
        """(L,), false for a link to an unavailable station, and for a pinned device's links to other targets."""
        is_open = self.available(context)[self.links.target]
        if pinned := context.get("pinned"):
            held = np.array([self.target_index.get(pinned.get(name, {}).get("target"), -1) for name in self.devices])
            is_open &= (held[self.links.device] < 0) | (held[self.links.device] == self.links.target)
        return is_open

    def context_arrays(self, context: Json) -> ContextArrays:
        """Names that the problem no longer has are passed over, so that a late observation can be read."""
        given = context.get("devices", {})
        rows = [given.get(name, {}) for name in self.devices]
        allowed = self.permitted
        if context.get("unavailable") or "pinned" in context:
            allowed = np.zeros_like(allowed)
            allowed[self.links.device, self.links.target] = self.open_links(context)
        signals = [row.get("signal_dbm", {}) for row in rows]
        return ContextArrays(
            self.active(context),
            allowed,
            np.array([row.get("bits", nan) for row in rows]),
            np.array([row.get("cycles", nan) for row in rows]),
            np.array([[heard.get(name, nan) for name in self.targets] for heard in signals]) if any(signals) else None,
        )

    def decision_arrays(self, decision: Json) -> DecisionArrays:
        """A knob that the device lacks, or lacked when it acted, reads as at its peak."""
        actions = [decision.get(name, {}) for name in self.devices]
        target = [self.target_index.get(action.get("target"), -1) for action in actions]

        def values(name: str, knob: Knob) -> Floats:
            rows = zip(actions, knob.exists.tolist(), knob.high.tolist(), strict=True)
            return np.array(
                [(each.get(name, peak) if exists else peak) if each else nan for each, exists, peak in rows]
            )

        whole = len(target) - target.count(-1) == len(decision)
        return DecisionArrays(np.array(target), values("power_w", self.power), values("cpu_hz", self.cpu), whole)

    def decision(self, active: Mask, target: Ints, power_w: Floats, cpu_hz: Floats) -> Json:
        """The decision as JSON, with every knob on a permitted value and idle devices left out."""
        power, cpu = self.power.snap(power_w).tolist(), self.cpu.snap(cpu_hz).tolist()
        decision = {
            name: {"target": self.targets[n], "power_w": p, "cpu_hz": f}
            for name, takes_part, n, p, f in zip(
                self.devices, active.tolist(), target.tolist(), power, cpu, strict=True
            )
            if takes_part
        }
        for name, knob in self._missing:
            if name in decision:
                del decision[name][knob]
        return decision

    # Their names in release 0.2.0, which controllers written against it use.
    view = context_arrays
    played = decision_arrays


class Lineage:
    """Where the devices and targets of a changed problem stood in the one before, for use in `Controller.change`.

    `device`, of shape (M,), and `target`, of shape (T,), hold the old row or column, or −1 for what is new.

    >>> cam = Device(id="cam", power_w=Range(max=0.1), cpu_hz=Range(max=1e9))
    >>> Lineage(Space([cam], ["north", "south"]), Space([cam], ["south", "east"])).target
    array([ 0,  2, -1])
    """

    def __init__(self, old: Space, new: Space) -> None:
        self.old_devices = len(old.devices)
        self.device = np.array([old.device_index.get(name, -1) for name in new.devices])
        self.target = np.array([old.target_index.get(name, -1) for name in new.targets])
        self.target_now = np.array([new.target_index.get(name, -1) for name in old.targets])
        """The other way round: each old target's column in the new problem."""
        self._old, self._new = old, new

    @cached_property
    def link(self) -> Ints:
        """Each link's old index, or −1."""
        links = self._new.links
        return self._old.link_index(self.device[links.device], self.target[links.target])

    @cached_property
    def peer(self) -> Ints:
        """A device itself; for a newcomer, the old device whose ranges are most like its own."""
        peer, known, wanted = self.device.copy(), _log_ranges(self._old), _log_ranges(self._new)
        for m in (self.device < 0).nonzero()[0]:
            peer[m] = np.abs(known - wanted[m]).sum(axis=1).argmin()
        return peer


def _log_ranges(space: Space) -> np.ndarray:
    return np.log(np.column_stack([space.power.low, space.power.high, space.cpu.low, space.cpu.high]))
