"""Simulated networks for mecbo's controllers to learn on, and the command `mecbo-sim`.

The names in `__all__` are public. Every module whose name starts with an underscore is private.
"""

from mecbo_sim._runs.contenders import Peer
from mecbo_sim._runs.loop import Run, play
from mecbo_sim._worlds.catalog import load_scenario

__all__ = ["Peer", "Run", "load_scenario", "play"]
