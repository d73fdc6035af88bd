"""The model's parameters: what each means, its prior, and how fast it drifts in each regime.

They stand in one vector: those that all share, then each station's, then each device's followed by its links'.
Each is an Ornstein–Uhlenbeck process, whose correlation exp(−rate·Δ) is the temporal kernel (1 − ρ)^(Δ/2) of
time-varying Bayesian optimisation (Bogunovic, Scarlett and Cevher, 2016), with a ρ of its own.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mecbo._bayes.blocks import Belief, Process
from mecbo.offloading._space import Lineage, Space
from mecbo.offloading._structured.hyperparameters import Hyperparameters
from mecbo.offloading._structured.knobs import OWN_TERMS, SHARED_TERMS, Family, cpu_tradeoff, power_law, power_tradeoff
from mecbo.typing import Floats, Ints

# Past this many parameters, the exact filter's time and memory outweigh what its correlations teach.
MOST_EXACT = 530
_LARGEST_BLOCK = 100
_MOST_COUPLED = 20_000  # parameters; past this, links keep no correlation with their device either
_BINARY_WIDTH = 0.12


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
    interference: float = 0  # the slope of a link's log SNR in the log of the power that others send
    noise: float = 0  # the deviation of a task's log cost at first, where it is large, as when sizes are not reported


# Saved states hold one filter for each, in this order.
REGIMES = (
    Regime("steady", 0.48, 0, 0.5, 1.05, 1e-4, 0.05, 0.05, 1e-5),
    Regime("steady", 0.04, 0.3, 1, 1.05, 1e-4, 0.05, 0.05, 1e-5, load_slope=-0.6, server_level=1.5),
    Regime("moving", 0.12, 0, 1, 2.4, 0.011, 0, 0.027, 2e-4),
    Regime("volatile", 0.12, 0, 1, 2.4, 0.013, 0.4, 0.4, 2e-2),
    Regime("drifting", 0.2, 0.9, 12, 1.15, 5e-4, 0.1, 0.1, 5e-4),
    Regime("steady", 0.02, 0.5, 1, 1.05, 1e-4, 0.05, 0.05, 1e-5, interference=-0.7),
    Regime("steady", 0.004, 0.2, 1, 1.05, 1e-4, 0.05, 0.05, 1e-5, noise=0.45),
)
INTERFERING = 5


def column(field: str) -> Floats:
    """One field of every regime, (K, 1)."""
    return np.array([[getattr(regime, field)] for regime in REGIMES], float)


class Textbook(NamedTuple):
    """What physics suggests for one measured quantity."""

    cpu: Family
    power: Family
    server_level: float  # the logarithm of a typical server part
    sign: int = 1  # −1 for a reward


TEXTBOOKS = {
    "cost": Textbook(cpu_tradeoff, power_tradeoff, -1.9),
    "delay_s": Textbook(power_law(-1), power_law(0), -1.7),
    "energy_j": Textbook(power_law(2), power_law(1), -3.0),
    "reward": Textbook(power_law(0.3), power_law(0), -3.0, sign=-1),
}


class _Group:
    """Parameters that stand together, and their priors in each regime."""

    def __init__(self, h: Hyperparameters, unlike: float = 0.0) -> None:
        self.size = 0
        self._parts: list[Floats] = []
        self._drift, self.unlike = h.drift * column("churn"), np.maximum(column("unlike"), max(unlike, h.unlike))

    @property
    def table(self) -> Floats:
        """The means, variances and rates, (3, K, size)."""
        return np.concatenate(self._parts, axis=-1)

    def add(self, mean: ArrayLike, spread: ArrayLike, drift: float = 0, rate: ArrayLike = 0, count: int = 1) -> int:
        """Returns the first one's index. Its variance grows `drift` times as fast as a level's, or else at `rate`."""
        variance = np.square(spread)
        rate = self._drift * drift / 2 / variance if drift else rate
        self._parts.append(np.array([np.broadcast_to(each, (len(REGIMES), count)) for each in (mean, variance, rate)]))
        self.size += count
        return self.size - count

    def between(self, alike: float, unlike: float) -> Floats:
        return alike * (unlike / alike) ** self.unlike


class Shared(_Group):
    """The parameters that all devices share. Levels are logarithms of a typical device's cost."""

    def __init__(self, h: Hyperparameters, textbook: Textbook) -> None:
        super().__init__(h)
        add, between, is_cost = self.add, self.between, textbook.sign > 0
        self.level = add(0, 1.0, 1)
        self.local = add(0.27, 0.57, 1) if is_cost else add(-0.5, 1.0, 1)
        self.radio = add(0.44, 0.26, 0.3) if is_cost else add(-0.5, 0.7, 0.3)
        self.server = add(textbook.server_level + column("server_level"), 0.68, 0.3)
        self.quality = add(2.45, 1.0, 0.3)
        self.cpu_curve = add(0, between(1.1, 1.9), rate=self._drift, count=SHARED_TERMS)
        self.power_curve = add(0, between(0.85, 1.5), rate=self._drift, count=SHARED_TERMS)
        # Slopes in the logarithms of a task's bits and cycles.
        self.local_size, self.radio_size, self.server_size = (
            add(is_cost * np.array(slopes), (1 + np.array(slopes)) / 2 * between(0.2, 0.6), 0.01, count=2)
            for slopes in ([0, 1], [1, 0], [0, 1])
        )
        self.radio_load = add(0, between(0.08, 0.5), 0.01) if is_cost else add(-0.7, 0.4, 0.01)
        load_spread = np.hstack([between(0.2, 0.6), between(0.05, 0.3)])
        self.server_load = add(textbook.sign * column("load_slope") * [1, 0], load_spread, 0.01, count=2)  # and a bend
        self.signal = add([1, 0.6], [0.2, 0.25], 0.01, count=2)  # its level, and this slot's departure from that
        self.backlog = add(0, 0.5, 0.01, count=3)  # on the CPU, the radio and the server
        harm = column("interference")  # from the same station, and from the others
        self.interference = add(
            harm * [1, 0.3], 0.7 * column("unlike") + 0.3 * np.abs(harm) + 1e-6, rate=self._drift, count=2
        )


class Station(_Group):
    def __init__(self, h: Hyperparameters) -> None:
        super().__init__(h)
        self.radio = self.add(0, self.between(0.18, 0.45), 0.3)
        self.server = self.add(0, self.between(0.3, 0.65), 3)
        self.load = self.add(0, self.between(0.08, 0.7), 0.01)
        self.disturbance = self.add(0, 0.165 * column("churn") ** 0.25, rate=0.008)


class Device(_Group):
    """How one device departs from the shared parameters."""

    def __init__(self, h: Hyperparameters, space: Space) -> None:
        # Devices whose limits differ threefold are different hardware, whose best settings differ too.
        variety = max(np.ptp(np.log(k.high[k.exists])) if k.exists.any() else 0 for k in (space.cpu, space.power))
        super().__init__(h, min(variety / math.log(3), 1.0))
        self.level = self.add(0, self.between(0.045, 0.55), 0.3)
        self.local = self.add(0, self.between(0.04, 0.6), 1)
        taper = self.between(0.7, 0.85) ** np.arange(OWN_TERMS)
        self.cpu_curve = self.add(0, self.between(0.04, 0.33) * taper, 0.05, count=OWN_TERMS)
        self.power_curve = self.add(0, self.between(0.06, 0.3) * taper, 0.05, count=OWN_TERMS)


class Link(_Group):
    """A link's quality is the sum of two terms.

    Driven by one noise with opposite signs, they make a path with a velocity, which follows a moving device.
    """

    def __init__(self, h: Hyperparameters, signalled: bool) -> None:
        super().__init__(h)
        spread = column("link_spread") * (0.5 if signalled else 1)
        slow, quick, smooth = column("link_rate"), column("second_rate"), column("second_spread") == 0
        drive = spread**2 / (0.5 / slow + 0.5 / quick - 2 / (slow + quick))
        self.coupling = np.where(smooth, -0.999 * drive / (slow + quick), 0)
        self.add(0, np.where(smooth, np.sqrt(drive / 2 / slow), spread), rate=slow)
        self.add(0, np.where(smooth, np.sqrt(drive / 2 / quick), column("second_spread")), rate=quick)

    def renewed(self, slots: int) -> Floats:
        """Half the variance of the change in quality over that long, (K,)."""
        _, variance, rate = self.table
        return np.vecdot(variance + self.coupling, -np.expm1(-rate * slots))


class Parameters:
    """`of_station` (T − 1,), `of_device` (M,) and `of_link` (L,) give where each one's parameters begin.

    A local link has none, and reads as its device's `local`.
    """

    def __init__(self, h: Hyperparameters, space: Space, textbook: Textbook, signalled: bool) -> None:
        self.shared, self.station, self.device = Shared(h, textbook), Station(h), Device(h, space)
        self.link, self.remote = Link(h, signalled), space.links.target > 0
        device, _, start = space.links
        self.of_station = self.shared.size + self.station.size * np.arange(len(space.stations))
        self._own_begin = self.shared.size + self.station.size * len(space.stations)
        before = self.link.size * np.concatenate([[0], np.cumsum(self.remote)])
        self.of_device = self._own_begin + self.device.size * np.arange(len(space.devices)) + before[start[:-1]]
        own = self._own_begin + self.device.size * (device + 1) + before[:-1]
        self.of_link = np.where(self.remote, own, self.of_device[device] + self.device.local)
        self.size = int(self._own_begin + self.device.size * len(space.devices) + before[-1])
        self._link_device = device

    def prior(self, binary: bool = False) -> Belief:
        """A `binary` cost spans only a factor of two on its scale, so its parameters vary and drift less."""
        shared, links = self.shared, self.of_link[self.remote]
        table, ends = np.empty((3, len(REGIMES), self.size)), np.zeros(self.size)
        for group, begins in zip(
            (shared, self.station, self.device, self.link),
            (np.zeros(1, int), self.of_station, self.of_device, links),
            strict=True,
        ):
            table[..., begins[:, None] + np.arange(group.size)] = group.table[:, :, None]
        ends[self.of_station + self.station.disturbance] = 1
        # Reported sizes may be noisy or beside the point. Then all the slopes that physics sets to one fall together.
        slopes, distrust = np.array([shared.local_size + 1, shared.radio_size, shared.server_size + 1]), 0.4**2
        table[1][:, slopes] += distrust
        pairs = np.column_stack([np.r_[slopes, links], np.r_[np.roll(slopes, 1), links + 1]])
        covariance = np.hstack([np.full((len(REGIMES), 3), distrust), np.repeat(self.link.coupling, len(links), 1)])
        width = _BINARY_WIDTH if binary else 1
        process = Process(table[0], width * table[1], table[2], pairs, width * covariance, ends)
        return Belief(process, self._block_sizes())

    def link_quality(self, belief: Belief, k: int) -> Floats:
        """The mean of each link's own part of its log SNR, (L,)."""
        return (belief.mean[k, self.of_link] + belief.mean[k, self.of_link + 1]) * self.remote

    def link_variance(self, belief: Belief) -> Floats:
        """Its variance, in the first regime."""
        first, second, covariance = (
            belief.diagonal[self.of_link],
            belief.diagonal[self.of_link + 1],
            belief.covariance[0],
        )
        return (covariance[first] + covariance[second] + 2 * covariance[first + 1]) * self.remote

    def sources(self, old: "Parameters", lineage: Lineage) -> Ints:
        """Where each parameter stood in `old`, or −1."""
        source = np.full(self.size, -1)
        source[: self.shared.size] = np.arange(self.shared.size)
        for group, begins, old_begins, was in (
            (self.station, self.of_station, old.of_station, lineage.target[1:] - 1),
            (self.device, self.of_device, old.of_device, lineage.device),
            (self.link, self.of_link, old.of_link, np.where(self.remote, lineage.link, -1)),
        ):
            within = np.arange(group.size)
            source[begins[was >= 0, None] + within] = old_begins[was[was >= 0], None] + within
        return source

    def _block_sizes(self) -> Ints:
        """A few stations stay correlated with what is shared, and a few links with their device."""
        if self.size <= MOST_EXACT:
            return np.array([self.size])
        stations = self.of_station[: None if self._own_begin > _LARGEST_BLOCK else 0]
        many = np.diff(self.of_device, append=self.size)[self._link_device] > _LARGEST_BLOCK / 3
        many |= self.size > _MOST_COUPLED
        cuts = np.sort(np.r_[0, stations, self.of_device, self.of_link[self.remote & many], self.size]).astype(int)
        return np.diff(cuts)
