"""The model's parameters: what each means, its prior, and how fast it drifts in each regime."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mecbo.offloading._structured import FIRST, QUALITY, SERVER
from mecbo.offloading._structured.gaussians import Process
from mecbo.offloading._structured.knobs import OWN_TERMS, SHARED_TERMS, Family, cpu_tradeoff, power_law, power_tradeoff
from mecbo.offloading._structured.regimes import REGIMES, column
from mecbo.typing import Floats, Ints

TYPICAL_LOG_SNR = 2.45
# The variance that a level gains per slot in a steady network.
_DRIFT = 1e-5
# Reported sizes may be noisy or beside the point. Then all the slopes that physics sets to one fall together.
_SIZE_DISTRUST = 0.4**2


class Textbook(NamedTuple):
    """What physics suggests for one measured quantity."""

    cpu: Family
    power: Family
    server_level: float  # the logarithm of a typical server part


TEXTBOOKS = {
    "cost": Textbook(cpu_tradeoff, power_tradeoff, -1.9),
    "delay_s": Textbook(power_law(-1), power_law(0), -1.7),
    "energy_j": Textbook(power_law(2), power_law(1), -3.0),
}


class Layout:
    """A vector of parameters, built group by group."""

    def __init__(self) -> None:
        self.labels: list[tuple[str, Hashable]] = []
        self._means: list[Floats] = []
        self._spreads: list[Floats] = []
        self._rates: list[Floats] = []

    def add(self, name: str, keys: Sequence[Hashable], mean: ArrayLike, spread: ArrayLike, *, rate: ArrayLike) -> slice:
        start, shape = len(self.labels), (len(REGIMES), len(keys))
        self.labels += [(name, key) for key in keys]
        self._means.append(np.broadcast_to(np.asarray(mean, float), shape))
        self._spreads.append(np.broadcast_to(np.asarray(spread, float), shape))
        self._rates.append(np.broadcast_to(np.asarray(rate, float), shape))
        return slice(start, len(self.labels))

    def group(self, name: str, keys: Sequence[Hashable], mean: ArrayLike, spread: ArrayLike, drift: float) -> slice:
        """Parameters whose variance grows `drift` times as fast as a level's."""
        return self.add(name, keys, mean, spread, rate=_DRIFT * drift * column("churn") / 2 / np.square(spread))

    def one(self, name: str, mean: ArrayLike, spread: ArrayLike, drift: float) -> int:
        return self.group(name, [None], mean, spread, drift).start

    def process(self) -> Process:
        diagonal, variance = np.arange(len(self.labels)), np.hstack(self._spreads) ** 2
        mean, rate = np.hstack(self._means), np.hstack(self._rates)
        return Process(mean, rate, diagonal, diagonal, variance, np.zeros(len(diagonal)))

    def sources(self, old: "Layout") -> Ints:
        """Where each parameter stood in `old`, or −1."""
        index = {label: position for position, label in enumerate(old.labels)}
        return np.array([index.get(label, -1) for label in self.labels])


def _between(alike: float, unlike: float, least: float = 0.0) -> Floats:
    return alike * (unlike / alike) ** np.maximum(column("unlike"), least)


class Shared(Layout):
    """The parameters that all devices share. Levels are logarithms of a typical device's cost."""

    def __init__(self, stations: Sequence[str], textbook: Textbook) -> None:
        super().__init__()
        self.level = self.one("level", 0, 1.0, 1)
        self.local = self.one("local", 0.27, 0.57, 1)
        self.radio = self.one("radio", 0.44, 0.26, 0.3)
        self.server = self.one("server", textbook.server_level + column("server_level"), 0.68, 0.3)
        self.quality = self.one("quality", TYPICAL_LOG_SNR, 1.0, 0.3)
        curve_rate = _DRIFT * column("churn")
        self.cpu_curve = self.add("cpu", range(SHARED_TERMS), 0, _between(1.1, 1.9), rate=curve_rate)
        self.power_curve = self.add("power", range(SHARED_TERMS), 0, _between(0.85, 1.5), rate=curve_rate)
        self.local_size = self._size_slopes("local size", bits=0, cycles=1)
        self.radio_size = self._size_slopes("radio size", bits=1, cycles=0)
        self.server_size = self._size_slopes("server size", bits=0, cycles=1)
        self.radio_load = self.one("radio load", 0, _between(0.08, 0.5), 0.01)
        load_spread = np.hstack([_between(0.2, 0.6), _between(0.05, 0.3)])
        load_mean = column("load_slope") * [1, 0]
        self.server_load = self.group("server load", ["slope", "bend"], load_mean, load_spread, 0.01)
        self.signal = self.group("signal", ["level", "surprise"], [1, 0.6], [0.2, 0.25], 0.01)
        self.station_radio = self.group("station radio", stations, 0, _between(0.18, 0.45), 0.3)
        self.station_server = self.group("station server", stations, 0, _between(0.3, 0.65), 3)
        self.station_load = self.group("station load", stations, 0, _between(0.08, 0.7), 0.01)
        self.disturbance = self.add("disturbance", stations, 0, 0.165 * column("churn") ** 0.25, rate=0.008)

    def _size_slopes(self, name: str, bits: int, cycles: int) -> slice:
        mean = np.array([bits, cycles])
        return self.group(name, ["bits", "cycles"], mean, (1 + mean) / 2 * _between(0.2, 0.6), 0.01)

    def process(self) -> Process:
        process = super().process()
        process.ends[self.disturbance] = 1
        slopes = np.array([self.local_size.start + 1, self.radio_size.start, self.server_size.start + 1])
        process.covariance[:, slopes] += _SIZE_DISTRUST
        return process.with_covariances(slopes, np.roll(slopes, 1), np.array(_SIZE_DISTRUST))

    def template(self) -> Floats:
        """Each target's rows of the design, (T, 3, S), before knobs, sizes, load and signal."""
        stations = np.arange(self.disturbance.stop - self.disturbance.start)
        rows = np.zeros((len(stations) + 1, 3, len(self.labels)))
        rows[0, FIRST, [self.level, self.local]] = 1
        rows[1:, FIRST, [self.level, self.radio]] = 1
        rows[1:, QUALITY, self.quality] = 1
        rows[1:, SERVER, [self.level, self.server]] = 1
        for latent, group in ((FIRST, self.station_radio), (SERVER, self.station_server), (SERVER, self.disturbance)):
            rows[stations + 1, latent, group.start + stations] = 1
        return rows


class Own(Layout):
    """How one device departs from the shared parameters."""

    def __init__(self, stations: Sequence[str], signalled: bool, variety: float) -> None:
        """`variety`, from 0 to 1, is how unlike the devices are known to be in every regime."""
        super().__init__()
        between = partial(_between, least=variety)
        self.level = self.one("level", 0, between(0.045, 0.55), 0.3)
        self.local = self.one("local", 0, between(0.04, 0.6), 1)
        taper = between(0.7, 0.85) ** np.arange(OWN_TERMS)
        self.cpu_curve = self.group("cpu", range(OWN_TERMS), 0, between(0.04, 0.33) * taper, 0.05)
        self.power_curve = self.group("power", range(OWN_TERMS), 0, between(0.06, 0.3) * taper, 0.05)

        # A link's quality is the sum of two terms. Driven by one noise with opposite signs, they make a
        # path with a velocity, which lets the filter follow a moving device.
        spread = column("link_spread") * (0.5 if signalled else 1)
        slow, quick, smooth = column("link_rate"), column("second_rate"), column("second_spread") == 0
        drive = spread**2 / (0.5 / slow + 0.5 / quick - 2 / (slow + quick))
        self._coupling = np.where(smooth, -0.999 * drive / (slow + quick), 0)
        first = np.where(smooth, np.sqrt(drive / 2 / slow), spread)
        second = np.where(smooth, np.sqrt(drive / 2 / quick), column("second_spread"))
        self.link = self.add("link", stations, 0, first, rate=slow)
        self.link_second = self.add("link second", stations, 0, second, rate=quick)
        self.pairs = np.r_[self.link], np.r_[self.link_second]

    def process(self) -> Process:
        return super().process().with_covariances(*self.pairs, self._coupling)

    def link_variance(self, covariance: Floats) -> Floats:
        """(M, N), from the devices' covariances (M, d, d)."""
        first, second = self.pairs
        return covariance[:, first, first] + covariance[:, second, second] + 2 * covariance[:, first, second]

    def template(self) -> Floats:
        """Each target's rows of the design, (T, 3, d), before knobs."""
        first, second = self.pairs
        rows = np.zeros((len(first) + 1, 3, len(self.labels)))
        rows[:, FIRST, self.level] = rows[1:, SERVER, self.level] = rows[0, FIRST, self.local] = 1
        stations = np.arange(1, len(rows))
        rows[stations, QUALITY, first] = rows[stations, QUALITY, second] = 1
        return rows
