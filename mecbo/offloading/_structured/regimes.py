"""The rival accounts of how a network drifts. Each has its own filter, and their predictions decide between them."""

from typing import NamedTuple

import numpy as np

from mecbo.typing import Floats


class Regime(NamedTuple):
    name: str
    weight: float  # prior probability
    unlike: float  # 0 where devices are alike and follow the textbook, 1 where neither holds
    churn: float  # how fast everything but the links drifts, relative to a steady network
    link_spread: float  # deviation of a link's log SNR
    link_rate: float  # how fast that is renewed, per slot
    second_spread: float  # a second, quicker term of the link; 0 makes the link move smoothly instead
    second_rate: float
    link_jumps: float  # chance per slot that a link changes abruptly
    load_slope: float = 1  # of a task's log server cost in the log count of tasks there; below 0, they share a cost
    server_level: float = 0  # added to the textbook's log server cost


# Saved states hold one filter for each, in this order.
REGIMES = (
    Regime("steady", 0.48, 0, 0.5, 1.05, 1e-4, 0.05, 0.05, 1e-5),
    Regime("steady", 0.04, 0.3, 1, 1.05, 1e-4, 0.05, 0.05, 1e-5, load_slope=-0.6, server_level=1.5),
    Regime("moving", 0.12, 0, 1, 2.4, 0.011, 0, 0.027, 2e-4),
    Regime("volatile", 0.12, 0, 1, 2.4, 0.013, 0.4, 0.4, 2e-2),
    Regime("drifting", 0.2, 0.9, 12, 1.15, 5e-4, 0.1, 0.1, 5e-4),
)


def column(field: str) -> Floats:
    """One field of every regime, (K, 1)."""
    return np.array([[getattr(regime, field)] for regime in REGIMES], float)
