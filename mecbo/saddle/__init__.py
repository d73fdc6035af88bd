"""Online convex optimisation with long-term constraints: routing, convex and consensus problems.

The learners are reached by name, through `mecbo.Learner`. These names are for the author of a controller or of a
simulated network. Extend `mecbo.Controller[RoutingProblem]` or its like, set `problem_kind`, and test with
`mecbo.testing.check_controller`.
"""

from mecbo.saddle._arrays import named
from mecbo.saddle._convex.problem import ConsensusProblem, ConvexProblem
from mecbo.saddle._routing.problem import MAX_LINKS, MAX_NODES, Link, Network, RoutingProblem

__all__ = ["MAX_LINKS", "MAX_NODES", "ConsensusProblem", "ConvexProblem", "Link", "Network", "RoutingProblem", "named"]
