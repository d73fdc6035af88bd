"""Online convex optimisation with long-term constraints: routing, convex and consensus problems.

The learners are reached by name, through `mecbo.Learner`. These names are for the author of a routing controller or
of a simulated network.
"""

from mecbo.saddle._arrays import named
from mecbo.saddle._routing.problem import MAX_LINKS, MAX_NODES, Network

__all__ = ["MAX_LINKS", "MAX_NODES", "Network", "named"]
