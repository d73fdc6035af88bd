"""The tasks kind and its controllers."""

from mecbo._core.problem import Kind
from mecbo.tasks._problem import TasksProblem

TASKS = Kind(
    name="tasks",
    problem=TasksProblem,
    controllers={
        "thompson": "mecbo.tasks._thompson.controller:Thompson",
        "tvbo": "mecbo.tasks._tvbo:Tvbo",
        "contextual-tvbo": "mecbo.tasks._tvbo:ContextualTvbo",
        "least-outstanding": "mecbo.tasks._rules:LeastOutstanding",
        "round-robin": "mecbo.tasks._rules:RoundRobin",
        "peak-ewma": "mecbo.tasks._rules:PeakEwma",
        "random": "mecbo.tasks._rules:Random",
    },
    examples={
        "problem": {
            "kind": "tasks",
            "targets": ["local", "edge-1", {"id": "cloud", "capacity": 64}],
            "knobs": {"resolution": {"levels": [30, 50, 100]}},
        },
        "context": {"device": "cam-1", "time_s": 1766560000.2, "size": 81234, "features": {"scene": "night"}},
        "decision": {"target": "edge-1", "knobs": {"resolution": 50}},
        "feedback": {"outcome": "ok", "metrics": {"delay_s": 0.21}},
    },
)
