"""Experiments of many runs, which end in tables, charts and verdicts."""
