"""Everything that happens to the network whatever is decided: tasks, server speeds, channels and absences."""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from mecbo.typing import Floats, Ints, Mask
from mecbo_sim._worlds.base import stream
from mecbo_sim._worlds.offloading.radio import Gains, draw_fading, least_usable_gain, mean_gains
from mecbo_sim._worlds.offloading.settings import OffloadingSettings
from mecbo_sim._worlds.offloading.tables import deal

# Equations 37 and 38 add noise of variance 3 to means of 125 and 26. Other means keep those proportions.
TASK_DEVIATION = np.sqrt(3) / 125
SERVER_DEVIATION = np.sqrt(3) / 26


class State(NamedTuple):
    """One slot, for the A devices that have a task, and T targets. Target 0 is local, and its entries are 1."""

    slot: int
    absent: set[str]
    devices: Ints  # (A,)
    bits: Floats  # (A,)
    cycles: Floats  # (A,)
    gain: Floats  # (A, T), the mean over fading
    fading: Floats  # (A, T)
    server_hz: Floats  # (T,)
    open: Mask  # (T,)


def states(scenario: OffloadingSettings, seed: int, first_slot: int = 0) -> Iterator[State]:
    """The slots of one seed, without end. A `first_slot` below zero gives a past of the same network."""
    return _unfold(scenario, seed, first_slot, mean_gains(scenario, stream(seed, "layout")))


def _unfold(scenario: OffloadingSettings, seed: int, first_slot: int, gains: Gains) -> Iterator[State]:
    devices, stations = scenario.devices, scenario.stations
    m, n = devices.count, stations.count
    drifts, bursts, fades, absences = (
        stream(seed, f"{purpose} from {first_slot}") for purpose in ("drift", "bursts", "fading", "absences")
    )
    mean = np.concatenate(
        [deal(devices.bits, np.arange(m)), deal(devices.cycles, np.arange(m)), deal(stations.cpu_hz, np.arange(n))]
    )
    deviation = np.repeat([TASK_DEVIATION, SERVER_DEVIATION], [2 * m, n])
    turning_points = {first_slot} | {change.slot for change in scenario.changes}
    drift, least_gain = drifts.normal(size=mean.size), least_usable_gain(scenario)

    for slot in count(first_slot):
        if slot in turning_points:
            absent = scenario.absent(slot)
            present = np.array([name not in absent for name in scenario.device_names + scenario.station_names])
        level = mean * (1 + deviation * drift)
        sizes = level[: 2 * m].reshape(2, m) * np.exp(devices.burst * bursts.normal(size=(2, m)))
        server_hz = np.concatenate([[1.0], level[2 * m :]])
        for outage in stations.outages:
            if outage.start <= slot < outage.end:
                server_hz[1 + scenario.station_names.index(outage.station)] /= outage.slowdown
        links = np.ones((2, m, n + 1))
        links[0, :, 1:] = gains(slot)
        links[1, :, 1:] = draw_fading(fades, scenario.radio.rician_factor, (m, n))
        chance = absences.random(m + n)
        busy = (present[:m] & (chance[:m] >= devices.idle)).nonzero()[0]
        is_open = np.concatenate([[True], present[m:] & (chance[m:] >= stations.unavailable)])
        if least_gain and busy.size:
            is_open &= (links[0, busy] >= least_gain).any(axis=0)
        yield State(
            slot, absent, busy, sizes[0, busy], sizes[1, busy], links[0, busy], links[1, busy], server_hz, is_open
        )
        drift = np.sqrt(1 - scenario.drift) * drift + np.sqrt(scenario.drift) * drifts.normal(size=mean.size)
