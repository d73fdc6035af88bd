"""Mean channel gains, as (devices, stations) arrays, and the fading around them."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import chndtrix

from mecbo.typing import Floats
from mecbo_sim._worlds.data import WEAKEST_DBM
from mecbo_sim._worlds.offloading.settings import OffloadingSettings

Gains = Callable[[int], Floats]

FADING_LEVELS = 32
# RSRP is the received power of a reference signal, which stations are taken to send at this power.
REFERENCE_DBM = 15.0
EARTH_RADIUS_M = 6_371_000.0
GENERATED_SITES_PER_KM2 = 70
GENERATED_LOG_SLOTS = 2_000


def free_space_gain(distance_m: Floats) -> Floats:
    """The paper's path loss: antenna gain 4.11, a 915 MHz carrier and exponent 3."""
    return 4.11 * (3e8 / (4 * np.pi * 915e6 * distance_m)) ** 3


def urban_gain(distance_m: Floats) -> Floats:
    """The 3GPP macro-cell path loss at 2 GHz, `128.1 + 37.6 log10(km)` dB, which holds from 35 m."""
    return 10 ** (-(128.1 + 37.6 * np.log10(np.maximum(distance_m, 35) / 1000)) / 10)


def draw_fading(rng: np.random.Generator, rician_factor: float, shape: tuple[int, ...]) -> Floats:
    """`|h|²` of equation 36, with mean 1."""
    real, imaginary = rng.normal(0, np.sqrt(0.5), (2, *shape))
    return ((np.sqrt(rician_factor) + real) ** 2 + imaginary**2) / (rician_factor + 1)


@cache
def fading_levels(rician_factor: float, levels: int = FADING_LEVELS) -> Floats:
    """Equally likely values of `|h|²`, over which expectations are taken.

    The exact mean of `1 / rate` is infinite, because a fade can be arbitrarily deep. Mid-quantiles keep it finite.
    """
    shares = (np.arange(levels) + 0.5) / levels
    return chndtrix(shares, 2, 2 * rician_factor) / (2 * (rician_factor + 1))


def mean_gains(scenario: OffloadingSettings, rng: np.random.Generator) -> Gains:
    """The gains of one seed, as a function of the slot."""
    shape = (scenario.devices.count, scenario.stations.count)
    radio = scenario.radio
    if scenario.radio_model == "traces":
        return _replay(scenario.traces or _generate_logs(rng), shape, scenario.slots, rng)
    if scenario.radio_model == "urban":
        shadowing = 10 ** (rng.normal(0, radio.shadowing_db, shape) / 10)
        gain = shadowing * urban_gain(_city_distances(scenario, rng))
    elif radio.swing:
        middle, reach = np.mean(radio.span_m), np.ptp(radio.span_m) / 2
        phase = rng.uniform(0, 2 * np.pi, shape)
        return lambda slot: free_space_gain(middle + reach * np.sin(phase + radio.swing * slot))
    else:
        near, far = radio.span_m
        gain = free_space_gain(np.array(radio.distances_m) if radio.distances_m else rng.uniform(near, far, shape))
    return lambda slot: gain


def least_usable_gain(scenario: OffloadingSettings) -> float:
    """A link with less has no coverage. Only drive logs have such stretches, which they mark with the weakest value."""
    return 10 ** ((WEAKEST_DBM + 1e-6 - REFERENCE_DBM) / 10) if scenario.radio_model == "traces" else 0.0


def ground_distances(first: Floats, second: Floats) -> Floats:
    """Metres between each pair of (latitude, longitude) rows, by the haversine formula."""
    a, b = np.radians(first)[:, None], np.radians(second)[None]
    half = np.sin((a - b) / 2) ** 2
    chord = half[..., 0] + np.cos(a[..., 0]) * np.cos(b[..., 0]) * half[..., 1]
    return 2 * EARTH_RADIUS_M * np.arcsin(np.sqrt(np.minimum(chord, 1)))


def _city_distances(scenario: OffloadingSettings, rng: np.random.Generator) -> Floats:
    """One neighbourhood: the sites nearest to a random user, and devices drawn from the users around them."""
    devices, stations = scenario.devices.count, scenario.stations.count
    sites, users = scenario.positions or _generate_positions(devices, stations, rng)
    centre = users[rng.integers(len(users))]
    chosen = sites[np.argsort(ground_distances(centre[None], sites)[0], kind="stable")[:stations]]
    distances = ground_distances(users, chosen)
    nearby = np.argsort(distances.min(axis=1), kind="stable")[: max(devices, len(users) * stations // len(sites))]
    return distances[rng.choice(nearby, devices, replace=False)]


def _generate_positions(devices: int, stations: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    sites = max(100, stations)
    side = np.degrees(1000 * np.sqrt(sites / GENERATED_SITES_PER_KM2) / EARTH_RADIUS_M)
    return rng.uniform(0, side, (sites, 2)), rng.uniform(0, side, (max(800, devices), 2))


def _replay(logs: list[Floats], shape: tuple[int, int], slots: int, rng: np.random.Generator) -> Gains:
    """Each link plays a random log from a random row, a row a slot, and turns back at the log's end."""
    usable = [log for log in logs if len(log) >= slots] or logs
    lengths = np.array([len(log) for log in usable])
    gains = 10 ** ((np.concatenate(usable) - REFERENCE_DBM) / 10)
    pick = rng.integers(len(usable), size=shape)
    first, length = (np.cumsum(lengths) - lengths)[pick], lengths[pick]
    start = rng.integers(np.where(length >= slots, length - slots + 1, length))

    def gain(slot: int) -> Floats:
        row = (start + slot) % (2 * length)
        return gains[first + np.minimum(row, 2 * length - 1 - row)]

    return gain


def _generate_logs(rng: np.random.Generator) -> list[Floats]:
    """A stand-in for a car's RSRP logs: 12 dB of shadowing around −92 dBm, with a memory of about a minute."""
    memory = 0.98
    rows = rng.normal(0, 12, (GENERATED_LOG_SLOTS, 32))
    for t in range(1, len(rows)):
        rows[t] = memory * rows[t - 1] + np.sqrt(1 - memory**2) * rows[t]
    return list(np.clip(np.round(rows.T - 92), -125, -55))
