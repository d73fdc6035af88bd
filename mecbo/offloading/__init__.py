"""Task offloading: where each device's task runs, at what power and CPU frequency."""

from mecbo.offloading._controller import OffloadingController
from mecbo.offloading._definition import LOCAL, MAX_BUDGETS, MAX_DEVICES, MAX_LINKS, MAX_STATIONS, Device, Range
from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._space import Knob, Space

__all__ = [
    "LOCAL",
    "MAX_BUDGETS",
    "MAX_DEVICES",
    "MAX_LINKS",
    "MAX_STATIONS",
    "Device",
    "Knob",
    "OffloadingController",
    "OffloadingProblem",
    "Range",
    "Space",
]
