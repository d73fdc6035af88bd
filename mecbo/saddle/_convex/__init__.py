"""Convex problems on a box: `convex` for one decision maker, `consensus` for agents on a graph."""
