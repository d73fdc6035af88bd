"""The units in which a column may come, when it is wanted in SI."""

from typing import NamedTuple

import numpy as np

from mecbo.typing import Floats


class Unit(NamedTuple):
    name: str
    si: str
    factor: float


def _family(si: str, *members: tuple[float, str]) -> dict[str, Unit]:
    return {
        spelling.casefold(): Unit(spellings.split()[0], si, factor)
        for factor, spellings in members
        for spelling in spellings.split()
    }


# By the last word of a wanted title. Titles have no case, so at the edge mW is a milliwatt and MHz a megahertz.
UNITS = {
    "s": _family(
        "s",
        (1, "s sec secs seconds"),
        (1e-3, "ms msec millis milliseconds"),
        (1e-6, "µs us usec micros microseconds"),
        (1e-9, "ns nanoseconds"),
        (60, "minutes"),  # `delay_min` is more often a least delay
        (3600, "h hours"),
    ),
    "j": _family(
        "J", (1, "J joules"), (1e-3, "mJ"), (1e-6, "µJ uJ"), (1e3, "kJ"), (3.6, "mWh"), (3600, "Wh"), (3.6e6, "kWh")
    ),
    "w": _family("W", (1, "W watts"), (1e-3, "mW"), (1e-6, "µW uW"), (1e3, "kW"), (1e-3, "dBm")),
    "hz": _family("Hz", (1, "Hz"), (1e3, "kHz"), (1e6, "MHz"), (1e9, "GHz")),
    "bits": _family("bits", (1, "bits"), (1e3, "kbits kbit"), (1e6, "Mbits Mbit"), (8, "bytes")),
    "cycles": _family("cycles", (1, "cycles"), (1e6, "Mcycles megacycles"), (1e9, "Gcycles gigacycles")),
}


def to_si(values: Floats, unit: Unit) -> Floats:
    if unit.name == "dBm":
        values = 10 ** np.minimum(values / 10, 200)
    # Dividing gives 450 ms as exactly the 0.45 that a file in seconds would.
    return values * unit.factor if unit.factor >= 1 else values / round(1 / unit.factor)
