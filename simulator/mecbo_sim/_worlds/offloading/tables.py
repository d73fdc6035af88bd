"""The tables of an offloading scenario file. Defaults are the paper's values."""

from typing import Annotated, Literal, Self, TypeVar

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from mecbo import InvalidInput
from mecbo.offloading import MAX_DEVICES, MAX_STATIONS, Range
from mecbo.typing import Floats, Ints
from mecbo.validation import Name, Number, Schema
from mecbo_sim._worlds.base import MAX_SLOTS, Share

T = TypeVar("T")
# One value for all devices or stations, or a list that is dealt out to them in turn.
Each = Annotated[list[T], Field(min_length=1), BeforeValidator(lambda one: one if isinstance(one, list) else [one])]
# Wide enough for any real quantity in SI units, and narrow enough that a slot's cost stays finite.
Quantity = Annotated[float, Field(ge=1e-30, le=1e18)]
Amount = Annotated[float, Field(ge=0, le=1e18)]
Metres = Annotated[float, Field(ge=0.1, le=1e6)]
Spread = Annotated[float, Field(ge=0, le=3)]
Decibels = Annotated[float, Field(ge=0, le=20)]
Period = Annotated[int, Field(ge=1, le=10**9)]
SlotNumber = Annotated[int, Field(ge=0, le=MAX_SLOTS)]


def deal(values: list[float], index: Ints) -> Floats:
    """The value of an `Each` list that falls to each index."""
    return np.array(values)[index % len(values)]


class Devices(Schema):
    count: Annotated[int, Field(ge=1, le=MAX_DEVICES)] = 2
    power_w: Each[Range] = [Range(min=0.01, max=0.1)]
    cpu_hz: Each[Range] = [Range(min=1e7, max=1e8)]
    capacitance: Each[Quantity] = [1e-26]  # ξ
    bits: Each[Quantity] = [1e7]  # I
    cycles: Each[Quantity] = [125e6]  # L
    burst: Spread = 0.0
    delay_weight: Each[Amount] = [0.5]  # β_d
    energy_weight: Each[Amount] = [0.5]  # β_e
    idle: Share = 0.0
    disobey: Share = 0.0


class Outage(Schema):
    station: Name
    start: SlotNumber
    end: SlotNumber
    slowdown: Annotated[float, Field(ge=1, le=1e9)] = 20.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.end <= self.start:
            raise InvalidInput("end", f"must be after start ({self.start}), not {self.end}")
        return self


class Stations(Schema):
    count: Annotated[int, Field(ge=1, le=MAX_STATIONS)] = 2
    cpu_hz: Each[Quantity] = [26e9]  # f_c
    unavailable: Share = 0.0
    outages: list[Outage] = []


class Radio(Schema):
    model: Literal["free-space", "urban", "traces"] = "free-space"
    bandwidth_hz: Quantity = 2e6  # W
    noise_w: Quantity | None = None  # σ²; the default depends on the model
    rician_factor: Annotated[float, Field(ge=0, le=1e6)] = 4.0  # K
    distances_m: list[list[Metres]] | None = None
    span_m: Annotated[list[Metres], Field(min_length=2, max_length=2)] = [10.0, 30.0]
    swing: Annotated[float, Field(ge=0, le=np.pi)] = 0.0
    shadowing_db: Decibels = 8.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.span_m[0] > self.span_m[1]:
            raise InvalidInput("span_m", "must give the shorter distance first")
        if self.swing and self.distances_m:
            raise InvalidInput("swing", "moves devices across span_m, so distances_m must be left out")
        return self


class Data(Schema):
    sites: str | None = None
    users: str | None = None
    traces: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.sites is None) != (self.users is None):
            raise InvalidInput("sites" if self.sites else "users", "sites and users must be given together")
        if self.sites and self.traces:
            raise InvalidInput("traces", "stands in place of sites and users, so those must be left out")
        return self


class Measurement(Schema):
    """What the controller is told, and how well."""

    report: list[Literal["sizes", "signal", "cost", "delay", "energy"]] = ["sizes"]
    noise: Spread = 0.0
    size_error: Spread = 0.0
    signal_error_db: Decibels = 2.0
    timeout_s: Quantity | None = None
    cost_scale: Quantity = 1.0
    cost_offset: Number = 0.0


class Change(Schema):
    """Devices and stations that join or leave before a slot. One that first joins is absent until then."""

    slot: Annotated[int, Field(ge=1, le=MAX_SLOTS)]
    join: list[Name] = []
    leave: list[Name] = []


class Budget(Schema):
    """A limit on a long-run mean: `average`, or the share `below_optimum` under what the informed policy gives."""

    metric: Literal["delay_s", "energy_j"]
    average: Quantity | None = None
    below_optimum: Annotated[float, Field(ge=0, lt=1)] | None = None
    devices: Annotated[list[Name], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.average is None) == (self.below_optimum is None):
            raise InvalidInput("average", "give either average or below_optimum")
        return self


class Guardrail(Schema):
    """The baseline is the fixed rule: every task local, at peak frequency."""

    max_regression: Annotated[float, Field(ge=0, le=100)] = 0.05


class WarmStart(Schema):
    slots: Annotated[int, Field(ge=0, le=100_000)] = 0
    per_device: bool = True
