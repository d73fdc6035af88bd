"""The constants that tuning may change. None has a unit of the caller's. `prior` has the model's prior."""

from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True)
class Hyperparameters:
    exploration: float = 0.66
    """The share of the posterior's deviation at which Thompson samples are drawn."""
    knob_exploration: float = 0.6
    """The share of that by which a knob is set, where devices are alike and so share what small steps teach."""
    drift: float = 6e-6
    """The variance that the logarithm of a level gains in a slot, in a steady network."""
    unlike: float = 0.0
    """How unlike the devices and the textbook are taken to be in every regime, from 0 to 1."""
    forgetting: float = 0.002
    """The rate at which a regime's weight returns to its prior."""
    station_change: float = 2e-3
    """The chance in a slot that a station's speed changes abruptly."""
    caution: float = 0.6
    """The weight of a knob setting's variance in its price. At 0.5 that is a log-normal's mean over its median."""
    probe_after: float = 15.0
    """Slots after which an unused target is given a second chance."""
    probe_chance: float = 0.1
    """In each slot from then on. A neighbouring level of a knob is tried as often."""
    least_tries: float = 5.0
    """A link that has been tried less often gets second chances too."""
    spike_threshold: float = 3.8
    """Deviations above its prediction from which a cost is a spike."""
    spike_memory: float = 1000.0
    """Slots over which spikes and failures are forgotten."""
    blame: float = 1.3
    """The power to which targets' rates are raised, when they share the blame for a spike in a total."""
    foresight: float = 1.0
    """How many tasks a slot are expected to gain if a failed target is found to be back."""
    payback: float = 50.0
    """Slots within which a change of target must repay its `switch_cost`."""
    without_regime: int | None = None
    """For the ablation: a regime that never gets any weight."""

    grid: ClassVar[dict[str, tuple[float, ...]]] = {
        "exploration": (0.45, 0.66, 0.9),
        "knob_exploration": (0.35, 0.6, 1.0),
        "drift": (2e-6, 6e-6, 2e-5),
        "unlike": (0.0, 0.2, 0.45),
        "station_change": (5e-4, 2e-3, 8e-3),
        "caution": (0.3, 0.6, 1.0),
        "probe_after": (8.0, 15.0, 40.0),
        "least_tries": (0.0, 5.0, 12.0),
        "spike_threshold": (2.5, 3.8, 6.0),
        "spike_memory": (300.0, 1000.0, 3000.0),
        "blame": (1.1, 1.3, 2.0),
    }
    """The levels among which `mecbo-sim tune` chooses."""
