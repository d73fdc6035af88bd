"""The constants that tuning chose. None has a unit of the caller's."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Hyperparameters:
    exploration: float = 0.4
    """The share of the posterior's deviation at which Thompson samples are drawn."""
    retry_after: float = 600.0
    """Decisions after which a target that has gone unused is given the benefit of one typical cost."""
    foresight: float = 0.3
    """The share of later tasks that are expected to gain if a failed target is found to be back."""
    externality: float = 1.0
    """The weight of the delay that a task adds to later ones."""
    freedom: float = 5.0
    """Of the Student-t noise on a logarithm."""
    level_time: float = 100_000.0
    """Decisions over which a lasting effect is forgotten."""
    slow_time: float = 500.0
    """The same for slow drift."""
    fast_time: float = 25.0
    """And for fast drift."""
    drift: float = 0.1
    """The deviation of a drifting logarithm, at first. It is then learned."""
    adaptation: float = 0.05
    """The step by which that is learned."""
    jump_threshold: float = 1.6
    """The smoothed standardised error at which a target is taken to have changed."""
    wariness: float = 3.0
    """How much that threshold widens on a target whose errors come in runs."""
    caution: float = 0.5
    """The weight of the charge on settings unlike those played so far."""
    curvature: float = 0.25
    """The weight of the second-order term in the filter's noise."""
    overdue: float = 3.0
    """Deviations of its delay after which a task's silence counts as evidence of an outage."""
    feature_effect: float = 0.2
    """The prior deviation of a feature's effect on a logarithm."""
    knob_roughness: float = 0.1
    """The prior deviation of what a quadratic leaves of a knob's effect."""
