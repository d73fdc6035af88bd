"""The controller's constants. None has a unit of the caller's."""

from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True)
class Hyperparameters:
    exploration: float = 0.35
    """The share of the posterior's deviation at which Thompson samples are drawn."""
    bold_exploration: float = 1.3
    """The same for a bold sample, which looks for better knobs afar while no budget has a price."""
    bold_share: float = 0.1
    """The share of samples that are bold, at first. It halves by `slow_time`, and falls to a fifth."""
    neglect: float = 12.0
    """Decisions for each target, after which an unused one's samples have twice the variance."""
    thrift: float = 0.7
    """The power of a task's relative size by which its samples narrow."""
    interaction: float = 0.5
    """The prior deviation of a target's own response to a knob or a feature, beside the shared response's."""
    retry_after: float = 600.0
    """Decisions after which a target that has gone unused is given the benefit of one typical cost."""
    foresight: float = 0.3
    """The share of later tasks that are expected to gain if a failed target is found to be back."""
    externality: float = 1.0
    """The weight of the delay that a task adds to later ones."""
    queue_doubt: float = 1.2
    """The weight of the doubt about how many tasks a new one would wait for."""
    queue_margin: float = 0.15
    """The share of a task's time that is charged, beyond the expected wait, where every worker is busy."""
    stall: float = 2.0
    """How much longer a target that is silent on overdue tasks is taken to stay so, for each second so far."""
    freedom: float = 5.0
    """Of the Student-t noise on a logarithm."""
    level_time: float = 100_000.0
    """Decisions over which a lasting effect is forgotten."""
    slow_time: float = 500.0
    """The same for slow drift."""
    fast_time: float = 25.0
    """And for fast drift."""
    drift: float = 0.07
    """The deviation of a drifting logarithm, at first. It is then learned."""
    link_drift: float = 0.2
    """The same for a link's."""
    metric_drift: float = 0.004
    """The same for any metric other than delay."""
    adaptation: float = 0.05
    """The step by which that is learned."""
    jump_threshold: float = 1.6
    """The smoothed standardised error at which a target is taken to have changed."""
    wariness: float = 3.0
    """How much that threshold widens on a target whose errors come in runs."""
    absence: float = 50.0
    """Decisions without news of a target, over which a sudden change becomes likelier than an outlier."""
    first_noise: float = 0.3
    """The deviation of the noise on each part of log delay, at first. It is then learned."""
    noise_pooling: float = 0.05
    """How fast a target that is little known takes on the noise of the others."""
    caution: float = 0.5
    """The weight of the charge on settings unlike those played so far."""
    curvature: float = 0.12
    """The weight of the second-order term in the filter's noise."""
    overdue: float = 3.0
    """Deviations of its delay after which a task's silence counts as evidence of an outage."""
    feature_effect: float = 0.2
    """The prior deviation of a feature's effect on a logarithm."""
    feature_roughness: float = 0.4
    """The same for one band of a feature or a size, on one target."""
    lack_of_fit: float = 3.0
    """The log Bayes factor at which a feature or a size gets bands."""
    knob_roughness: float = 0.2
    """The prior deviation of what a quadratic leaves of a knob's effect."""

    grid: ClassVar[dict[str, tuple[float, ...]]] = {
        "exploration": (0.2, 0.35, 0.6),
        "neglect": (5.0, 12.0, 40.0),
        "interaction": (0.25, 0.5, 0.8),
        "externality": (0.5, 1.0, 1.7),
        "queue_doubt": (0.6, 1.2, 2.4),
        "drift": (0.05, 0.1, 0.2),
        "link_drift": (0.1, 0.2, 0.4),
        "feature_effect": (0.1, 0.2, 0.3),
    }
    """The levels that `mecbo-sim tune` compares."""
