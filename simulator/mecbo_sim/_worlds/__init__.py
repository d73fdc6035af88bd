"""Simulated networks, their scenario files and their data. `catalog.KINDS` lists the kinds."""
