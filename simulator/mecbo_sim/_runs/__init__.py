"""Plays worlds: contenders, the slot loop, results and sweeps."""
