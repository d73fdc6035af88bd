"""Task offloading: in each slot, where every device's task runs, at what power and CPU frequency.

These names are for the author of a controller or of a simulated cell. Extend `OffloadingController`; read the
definition from `OffloadingProblem`, or as arrays from `Space`; and test with `mecbo.testing.check_controller`.
"""

from mecbo.offloading._controller import OffloadingController
from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._schema import (
    LOCAL,
    MAX_BUDGETS,
    MAX_DEVICES,
    MAX_LINKS,
    MAX_STATIONS,
    Budget,
    Device,
    Guardrail,
    Range,
)
from mecbo.offloading._space import ContextArrays, DecisionArrays, Knob, Lineage, Links, Space

__all__ = [
    "LOCAL",
    "MAX_BUDGETS",
    "MAX_DEVICES",
    "MAX_LINKS",
    "MAX_STATIONS",
    "Budget",
    "ContextArrays",
    "DecisionArrays",
    "Device",
    "Guardrail",
    "Knob",
    "Lineage",
    "Links",
    "OffloadingController",
    "OffloadingProblem",
    "Range",
    "Space",
]
