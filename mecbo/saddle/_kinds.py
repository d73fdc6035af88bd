"""The saddle-point problem kinds and their controllers."""

from mecbo._core.problem import Kind
from mecbo.saddle._convex.problem import ConsensusProblem, ConvexProblem
from mecbo.saddle._routing.problem import RoutingProblem

ROUTING = Kind(
    name="routing",
    problem=RoutingProblem,
    controllers={
        "auto": "mecbo.saddle._routing.mpc:Auto",
        "mosp": "mecbo.saddle._routing.primal_dual:Mosp",
        "distributed-mosp": "mecbo.saddle._routing.distributed:DistributedMosp",
        "taosp": "mecbo.saddle._routing.primal_dual:Taosp",
        "odg": "mecbo.saddle._routing.dual_gradient:Odg",
        "la-sdg": "mecbo.saddle._routing.dual_gradient:LaSdg",
        "sdg": "mecbo.saddle._routing.dual_gradient:Sdg",
        "heavy-ball": "mecbo.saddle._routing.dual_gradient:HeavyBall",
    },
    examples={
        "problem": {
            "kind": "routing",
            "nodes": ["a", "dc"],
            "links": [
                {"id": "up", "from": "a", "to": "dc", "max": 100},
                {"id": "serve", "from": "dc", "to": None, "max": 200},
            ],
        },
        "context": {"limits": {"up": 80}},
        "decision": {"up": 48.2, "serve": 47.9},
        "feedback": {
            "costs": {"up": {"quadratic": 0.4, "linear": 0}, "serve": {"quadratic": 0.1, "linear": 31}},
            "arrivals": {"a": 50},
        },
    },
)

CONVEX = Kind(
    name="convex",
    problem=ConvexProblem,
    controllers={"taosp": "mecbo.saddle._convex.learners:Taosp", "mosp": "mecbo.saddle._convex.learners:Mosp"},
    examples={
        "problem": {"kind": "convex", "lower": [0, 0], "upper": [5, 5], "constraints": 1},
        "context": {},
        "decision": {"x": [1.2, 0.4]},
        "feedback": {"cost": 3.1, "gradient": [2.4, 0.8], "constraints": [0.3], "jacobian": [[-1, -1]]},
    },
)

CONSENSUS = Kind(
    name="consensus",
    problem=ConsensusProblem,
    controllers={"distributed-saddle-point": "mecbo.saddle._convex.learners:DistributedSaddlePoint"},
    examples={
        "problem": {
            "kind": "consensus",
            "agents": ["r1", "r2"],
            "edges": [["r1", "r2"]],
            "lower": [-5],
            "upper": [5],
            "constraints": 1,
            "proximity": 10,
        },
        "context": {},
        "decision": {"r1": {"x": [0.3]}, "r2": {"x": [0.1]}},
        "feedback": {
            "agents": {
                "r1": {"cost": 0.3, "gradient": [1], "constraints": [0.2], "jacobian": [[-0.4]]},
                "r2": {"cost": 0.1, "gradient": [1], "constraints": [0.5], "jacobian": [[-0.9]]},
            }
        },
    },
)

SADDLE_KINDS = (ROUTING, CONVEX, CONSENSUS)
