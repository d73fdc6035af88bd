"""Simulated networks for mecbo's controllers to learn on, and the command `mecbo-sim`.

The names in `__all__` are public. Every module whose name starts with an underscore is private.
"""

from mecbo_sim._contenders import Peer
from mecbo_sim._loop import Run, play
from mecbo_sim._scenarios import load_scenario

__all__ = ["Peer", "Run", "load_scenario", "play"]
