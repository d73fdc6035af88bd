"""Families of offloading worlds, drawn at random, for tuning and for scoring what was left out of it.

Every world draws its sizes, hardware, units, noise and what the controller is told. Its family adds one trait.
"""

from collections.abc import Callable

import numpy as np

from mecbo.typing import Json
from mecbo.validation import parse
from mecbo_sim._worlds.base import stream
from mecbo_sim._worlds.offloading.world import OffloadingScenario

SLOTS = 400
_TYPICAL_COST = 0.3  # of a task, within a factor of a few


class _Draw:
    """A world's settings, and the draws that its family adds."""

    def __init__(self, rng: np.random.Generator, slots: int, most_devices: int) -> None:
        self.rng, self.slots = rng, slots
        self.devices, self.stations = int(rng.integers(2, most_devices + 1)), int(rng.integers(2, 4))
        self.power, self.cpu, self.cycles = self.around(0.7, 2), self.around(2e9, 1.5), self.around(8e8, 2)
        delay_weight = float(rng.uniform(0.15, 0.5))
        unlike = 1.05 if rng.random() < 0.6 else 2.0
        self.settings: Json = {
            "kind": "offloading",
            "slots": slots,
            "devices": {
                "count": self.devices,
                "power_w": self._range(self.power),
                "cpu_hz": self._range(self.cpu),
                "capacitance": self.each(self.around(2.5e-28, 4), unlike, self.devices),
                "bits": self.each(self.around(3e6, 2), unlike, self.devices),
                "cycles": self.each(self.cycles, unlike, self.devices),
                "burst": float(rng.choice([0, 0, 0.3, 0.6])),
                "delay_weight": delay_weight,
                "energy_weight": 1 - delay_weight,
            },
            "stations": {"count": self.stations, "cpu_hz": self.each(self.around(9e9, 1.7), 1.7, self.stations)},
            "radio": {"span_m": [10.0, self.around(38, 1.4)], "rician_factor": self.around(5, 2.5)},
            "measurement": {
                "report": [each for each, p in (("sizes", 0.7), ("signal", 0.3), ("cost", 0.5)) if rng.random() < p],
                "noise": float(rng.uniform(0, 0.15)),
                "size_error": float(rng.choice([0, 0, 0.3])),
                "cost_scale": self.around(1, 1e4),
            },
            "delivery": {"late": int(rng.choice([0, 0, 0, 3])), "lost": float(rng.choice([0, 0, 0, 0.15]))},
            "laws": [],
        }

    def around(self, middle: float, factor: float) -> float:
        return float(middle * factor ** self.rng.uniform(-1, 1))

    def each(self, middle: float, factor: float, count: int) -> list[float]:
        return [self.around(middle, factor) for _ in range(count)]

    def law(self, kind: str, **settings: object) -> None:
        self.settings["laws"].append({"kind": kind, **settings})

    def fastest_station(self, value: float) -> list[float]:
        """A list that is zero for the others."""
        speeds = self.settings["stations"]["cpu_hz"]
        return [value * (speed == max(speeds)) for speed in speeds]

    def _range(self, high: float) -> Json:
        low = high / self.around(15, 2.5)
        return (
            {"levels": np.geomspace(low, high, 5).tolist()} if self.rng.random() < 0.25 else {"min": low, "max": high}
        )


def _moving(d: _Draw) -> None:
    d.settings["radio"] |= {"span_m": [8.0, d.around(70, 1.3)], "swing": d.around(0.012, 2)}


def _knobs(d: _Draw) -> None:
    d.law("thermal", sustained_hz=d.each(d.cpu / 3, 2, d.devices), severity=d.around(1.5, 1.5))
    if d.rng.random() < 0.5:
        d.law("modem", top=d.around(4, 1.4), circuit_w=d.around(0.1, 3))
    else:
        spots = {"power_w": d.each(d.power / 3, 2, d.devices), "cpu_hz": d.each(d.cpu / 3, 2, d.devices)}
        d.law("sweet-spot", **spots, depth=d.around(0.6, 2), width=d.around(0.7, 1.4))


def _felt(d: _Draw) -> None:
    if d.rng.random() < 0.5:
        d.law("deadline", limit_s=d.each(0.9, 1.6, d.devices), penalty=d.around(_TYPICAL_COST, 3))
    else:
        d.law("annoyance", patience_s=d.each(1.0, 1.6, d.devices))


def _flaky(d: _Draw) -> None:
    told = str(d.rng.choice(["cost", "cost", "failed"]))
    d.law("loss", chance=d.fastest_station(d.around(0.05, 3)), penalty=d.around(25 * _TYPICAL_COST, 3), told=told)


def _outages(d: _Draw) -> None:
    start = int(d.slots * d.rng.uniform(0.15, 0.4))
    span = {"start": start, "end": start + 1 + int(d.slots * d.rng.uniform(0.15, 0.4))}
    if (told := str(d.rng.choice(["slow", "cost", "failed", "nothing"]))) == "slow":
        d.settings["stations"]["outages"] = [{"station": "s1", **span, "slowdown": d.around(12, 3)}]
    else:
        d.law("loss", chance=d.fastest_station(1.0), penalty=d.around(15 * _TYPICAL_COST, 2), told=told, **span)


def _rewards(d: _Draw) -> None:
    if d.rng.random() < 0.6:
        d.law("shared-spectrum")
    d.law("throughput", per_watt=d.around(1, 3))


FAMILIES: dict[str, Callable[[_Draw], None]] = {
    "textbook": lambda d: None,
    "moving": _moving,
    "shared-spectrum": lambda d: d.law("shared-spectrum"),
    "interference": lambda d: d.law("interference", leakage=d.around(0.1, 4)),
    "queues": lambda d: d.law("queue", slot_s=d.around(0.5, 1.7), background=d.each(0.2, 2.5, d.stations)),
    "batching": lambda d: d.law("batching", rent=d.each(_TYPICAL_COST, 2, d.stations)),
    "tariffs": lambda d: d.law("tariff", per_task=d.each(0.08, 2, d.stations), peak=d.around(4, 2), period=130),
    "odd-knobs": _knobs,
    "felt-delay": _felt,
    "flaky": _flaky,
    "outages": _outages,
    "rewards": _rewards,
}


_QUICKLY_PLANNED = "textbook", "moving"  # the others' informed policy tries every assignment


def draw(family: str, seed: int, slots: int = SLOTS) -> OffloadingScenario:
    world = _Draw(stream(seed, f"a world of the family {family}"), slots, 16 if family in _QUICKLY_PLANNED else 5)
    FAMILIES[family](world)
    return parse(OffloadingScenario, world.settings | {"name": family})
