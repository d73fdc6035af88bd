"""Online convex optimisation with long-term constraints: routing, convex and consensus problems."""
