"""The rival accounts of how a network drifts. Each has its own filter, and their predictions decide between them."""

from typing import NamedTuple

import numpy as np

from mecbo._records import Floats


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


REGIMES = (
    Regime("steady", 0.48, 0, 0.5, 1.05, 1e-4, 0.05, 0.05, 1e-5),
    Regime("steady", 0.15, 0.85, 0.4, 1.05, 1e-4, 0.05, 0.05, 1e-5),
    Regime("moving", 0.12, 0, 1, 2.4, 0.011, 0, 0.027, 2e-4),
    Regime("volatile", 0.12, 0, 1, 2.4, 0.013, 0.4, 0.4, 2e-2),
    Regime("drifting", 0.13, 1, 250, 1.25, 0.0027, 0.2, 0.13, 2e-3),
)


def column(field: str) -> Floats:
    """One field of every regime, (K, 1)."""
    return np.array([[getattr(regime, field)] for regime in REGIMES], float)
