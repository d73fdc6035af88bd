"""The offloading kind and its controllers."""

from mecbo._core.problem import Kind
from mecbo.offloading._problem import OffloadingProblem

OFFLOADING = Kind(
    name="offloading",
    problem=OffloadingProblem,
    controllers={
        "structured-tvbo": "mecbo.offloading._structured.controller:StructuredTvbo",
        "tvbo": "mecbo.offloading._paper.tvbo:Tvbo",
        "contextual-tvbo": "mecbo.offloading._paper.tvbo:ContextualTvbo",
        "bo": "mecbo.offloading._paper.tvbo:Bo",
        "mab": "mecbo.offloading._paper.baselines:Mab",
        "bco": "mecbo.offloading._paper.baselines:Bco",
        "random": "mecbo.offloading._paper.baselines:Random",
    },
    examples={
        "problem": {
            "kind": "offloading",
            "stations": ["north", "south"],
            "devices": [{"id": "cam-1", "power_w": {"min": 0.01, "max": 0.1}, "cpu_hz": {"max": 1e8}}],
        },
        "context": {"devices": {"cam-1": {"bits": 1e7, "cycles": 1.25e8, "signal_dbm": {"north": -88, "south": -101}}}},
        "decision": {"cam-1": {"target": "north", "power_w": 0.1, "cpu_hz": 1e8}},
        "feedback": {"cost": 1.31},
    },
)
