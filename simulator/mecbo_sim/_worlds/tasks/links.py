"""The way from each device to each target, as it changes with time."""

from math import exp, inf, sqrt
from typing import NamedTuple

import numpy as np

from mecbo.typing import Floats
from mecbo_sim._worlds.base import stream
from mecbo_sim._worlds.data import WEAKEST_DBM
from mecbo_sim._worlds.tasks.arrivals import unit_lognormal
from mecbo_sim._worlds.tasks.settings import LOCAL, Links, Target

USUAL_DBM = -90.0
NOISE_FLOOR_DBM = -102.0


class Paths(NamedTuple):
    """One device's links now, by target. A round trip of infinity is a link that does not answer."""

    round_trip_s: Floats
    upload_s: Floats
    reading_dbm: Floats | None
    uncovered: tuple[int, ...] = ()
    """The targets from which the device has no coverage."""


class Network:
    """Signals are Ornstein–Uhlenbeck processes, or recorded `traces` of a reading a second, and set the upload time by
    Shannon's formula. Recorded `round_trips` are (moments, nodes, nodes), and replace the targets' own.
    """

    def __init__(
        self,
        links: Links,
        targets: list[Target],
        devices: int,
        seed: int,
        traces: list[Floats] | None = None,
        round_trips: Floats | None = None,
    ) -> None:
        self._links, self._rng = links, stream(seed, "links")
        rng, shape = self._rng, (devices, len(targets))
        self._is_remote = np.array([target.id != LOCAL for target in targets])
        self._round_trip_s = unit_lognormal(links.spread, rng, shape) * [each.round_trip_s for each in targets]
        self._upload_s = unit_lognormal(links.spread, rng, shape) * [each.upload_s for each in targets]
        self._swing_db, self._swung_at = rng.normal(0, links.swing_db, shape), [0.0] * devices
        self._congestion_s, self._congested_at = np.zeros(shape), [-inf] * devices
        self._trace = None if traces is None else np.concatenate(traces)
        if self._trace is not None:
            self._starts = rng.integers(len(self._trace), size=shape)
        self._recorded = None
        if round_trips is not None:
            moments, nodes, _ = round_trips.shape
            places = rng.permutation(nodes)[: sum(shape)]
            recorded = round_trips[:, places[:devices, None], places[devices:]]
            self._recorded = np.roll(np.where(self._is_remote, recorded, 0.0), rng.integers(moments), axis=0)

    def paths(self, device: int, time_s: float) -> Paths:
        round_trip_s, upload_s, links = self._round_trip_s[device], self._upload_s[device], self._links
        if self._recorded is not None:
            round_trip_s = self._recorded[int(time_s / links.moment_s) % len(self._recorded), device]
        if links.congested:
            round_trip_s = round_trip_s + self._congestion(device, time_s)
        uncovered: tuple[int, ...] = ()
        if self._trace is not None:
            signal = self._trace[(self._starts[device] + int(time_s)) % len(self._trace)]
            is_uncovered = (signal <= WEAKEST_DBM) & self._is_remote
            round_trip_s, uncovered = (
                np.where(is_uncovered, inf, round_trip_s),
                tuple(is_uncovered.nonzero()[0].tolist()),
            )
        elif links.swing_db:
            kept, swing = exp((self._swung_at[device] - time_s) / links.swing_s), self._swing_db[device]
            swing[:] = kept * swing + self._rng.normal(0, links.swing_db * sqrt(1 - kept**2), len(swing))
            signal, self._swung_at[device] = USUAL_DBM + swing, time_s
        else:
            return Paths(round_trip_s, upload_s, None)
        reading = signal + self._rng.normal(0, links.reading_error_db, len(signal))
        return Paths(round_trip_s, upload_s * _USUAL_EFFICIENCY / _efficiency(signal), reading, uncovered)

    def _congestion(self, device: int, time_s: float) -> Floats:
        links, extra_s = self._links, self._congestion_s[device]
        renews, struck = self._rng.random((2, len(extra_s)))
        drawn = (struck < links.congested) * links.congestion_s * unit_lognormal(0.7, self._rng, extra_s.shape)
        extra_s[:] = np.where(renews > exp((self._congested_at[device] - time_s) / links.spell_s), drawn, extra_s)
        self._congested_at[device] = time_s
        return extra_s * self._is_remote


def _efficiency(signal_dbm: Floats) -> Floats:
    return np.log2(1 + 10 ** ((signal_dbm - NOISE_FLOOR_DBM) / 10))


_USUAL_EFFICIENCY = _efficiency(np.array(USUAL_DBM))
