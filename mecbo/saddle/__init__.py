"""Online convex optimisation with long-term constraints: routing, convex and consensus problems."""

from mecbo.saddle._arrays import named
from mecbo.saddle._routing.network import Network
from mecbo.saddle._routing.problem import MAX_LINKS, MAX_NODES

__all__ = ["MAX_LINKS", "MAX_NODES", "Network", "named"]
