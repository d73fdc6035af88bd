"""Turns tasks and their context into sparse rows of the linear model of the latents."""

import math
from typing import NamedTuple

import numpy as np

from mecbo._bayes.compiled import kernel
from mecbo.offloading._space import DecisionArrays, Space
from mecbo.offloading._structured import FIRST, QUALITY, SERVER
from mecbo.offloading._structured.assignment import crowd_start
from mecbo.offloading._structured.covariates import Features
from mecbo.offloading._structured.hyperparameters import Hyperparameters
from mecbo.offloading._structured.knobs import OWN_TERMS, SHARED_TERMS, Curves, Frame
from mecbo.offloading._structured.prior import Parameters, Textbook
from mecbo.typing import Floats, Ints, Json

# A local task's latents: a rate of exactly one and no server part, so one formula serves every target.
_OFFSETS = np.array([[0, math.log(math.e - 1), -100.0], [0, 0, 0]])

_names: list[str] = []
_latents: list[int] = []


def _columns(name: str, latent: int, count: int = 1) -> slice:
    _names.extend([name] * count)
    _latents.extend([latent] * count)
    return slice(len(_names) - count, len(_names))


# A row's E terms. Each is a parameter times a feature, which is 1 for a level.
LEVELS = _columns("levels", FIRST, 5)  # of the network, the kind of target, the station, the device and its CPU
SIZE = _columns("size", FIRST, 2)
BACKLOG = _columns("backlog", FIRST)
RADIO_LOAD = _columns("load", FIRST)
CURVE = _columns("curve", FIRST, SHARED_TERMS + OWN_TERMS)
QUALITY_LEVEL = _columns("levels", QUALITY)
LINK = _columns("link", QUALITY, 2)
SIGNAL = _columns("signal", QUALITY, 2)
INTERFERENCE = _columns("interference", QUALITY, 2)
SERVER_LEVELS = _columns("levels", SERVER, 5)  # of the network, servers, the station, its disturbance and the device
SERVER_SIZE = _columns("size", SERVER, 2)
SERVER_BACKLOG = _columns("backlog", SERVER)
SERVER_LOAD = _columns("load", SERVER, 3)  # the shared slope and bend, and the station's slope
LATENT = np.array(_latents)
# Where some of them begin, for the kernels, which take no slices.
_SIZE, _BACKLOG, _RADIO_LOAD, _CURVE, _LINK, _SIGNAL = (
    e.start for e in (SIZE, BACKLOG, RADIO_LOAD, CURVE, LINK, SIGNAL)
)
_SERVER_SIZE, _SERVER_BACKLOG, _SERVER_LOAD = (each.start for each in (SERVER_SIZE, SERVER_BACKLOG, SERVER_LOAD))
_CONSTANT = np.array([name == "levels" for name in _names], float)


class Basis(NamedTuple):
    """What the parameters are measured against. It outlives changes of the problem."""

    cpu: Frame
    power: Frame
    fair_load: float
    signalled: bool
    binary: bool

    @classmethod
    def of(cls, space: Space, signalled: bool, binary: bool = False) -> "Basis":
        fair_load = max(len(space.devices) / len(space.targets), 1)
        return cls(Frame.covering(space.cpu), Frame.covering(space.power), fair_load, signalled, binary)

    def following(self, space: Space, device: Ints) -> "Basis":
        return self._replace(cpu=self.cpu.following(space.cpu, device), power=self.power.following(space.power, device))

    @classmethod
    def load(cls, saved: Json) -> "Basis":
        return cls(
            Frame(*saved["cpu"]), Frame(*saved["power"]), saved["fair_load"], saved["signalled"], saved["binary"]
        )


class Tasks(NamedTuple):
    """n tasks, real or imagined. Each array is (n,)."""

    device: Ints
    target: Ints
    link: Ints  # −1 if it ran where it may not
    setting: Floats  # the frequency if it is local, and else the power
    load: Ints  # the tasks on its target, itself included

    @classmethod
    def of(cls, space: Space, played: DecisionArrays) -> "Tasks":
        device = (played.target >= 0).nonzero()[0]
        target = played.target[device]
        setting = np.where(target > 0, played.power_w[device], played.cpu_hz[device])
        return cls(device, target, space.link_index(device, target), setting, np.bincount(target)[target])

    def links(self, space: Space) -> Ints:
        """Each device's, (M,), or −1."""
        links = np.full(len(space.devices), -1)
        links[self.device] = self.link
        return links


class Rows(NamedTuple):
    """Each task's latents are `offset` plus the sums, by `LATENT`, of value·θ[indices]."""

    tasks: Tasks
    indices: Ints  # (n, E)
    value: Floats  # (n, E)
    offset: Floats  # (n, 3)
    sent: Floats  # (n,): its power, relative to the usual peak; 0 if it is local

    def only(self, kept: np.ndarray) -> "Rows":
        if kept.all():
            return self
        return Rows(Tasks(*(each[kept] for each in self.tasks)), *(each[kept] for each in self[1:]))


class Design:
    def __init__(self, h: Hyperparameters, space: Space, textbook: Textbook, basis: Basis) -> None:
        self.space, self.basis, self.sign = space, basis, textbook.sign
        self.parameters = Parameters(h, space, textbook, basis.signalled)
        self.curves = Curves((space.cpu, space.power), basis[:2], textbook[:2])
        self._index, self._own, self._present = self._templates()
        load = np.log(np.maximum(np.arange(len(space.devices) + 2), 1) / basis.fair_load)
        # Per count of tasks on a station: its logarithm, a bend for queues that blow up, and the logarithm again.
        self.load = np.column_stack([load, np.maximum(load, 0) ** 2, load])

        device, target, _ = space.links
        self.has_senders = np.count_nonzero(target) > 1 and bool(space.power.exists.any())
        self.load_index = self._index[:, np.r_[RADIO_LOAD, SERVER_LOAD]]  # (T, 4)
        shared = self.parameters.shared
        self.shared_curves = np.array([[shared.cpu_curve], [shared.power_curve]]) + np.arange(SHARED_TERMS)
        self.crowd_start = crowd_start(space)
        self._every_link = np.arange(len(device))
        self._no_signal = np.zeros((len(device), 2))
        self.link_offset = _OFFSETS[np.minimum(target, 1)]
        self.knob_row = device + len(space.devices) * (target > 0)  # (L,): the row of `curves` that each link uses
        self.link_of_row, self.link_of_target = np.zeros(2 * len(space.devices), int), np.zeros(len(space.targets), int)
        self.link_of_row[self.knob_row] = self.link_of_target[target] = self._every_link  # any one of its links

    def rows(self, tasks: Tasks, features: Features) -> Rows:
        """With no interference: that depends on the other tasks, and on what has been learned."""
        device, target, link, setting, load = tasks
        terms = self.curves.terms(setting, device + len(self.space.devices) * (target > 0))
        index, value = self._gather(device, target, link, features)
        offset, sent = _decide(value, target, load, self.load, *terms)
        return Rows(tasks, index, value, offset, sent)

    def link_rows(self, features: Features) -> tuple[Ints, Floats]:
        """Every link's indices and values, (L, E), without what the decision sets: knobs, load and interference."""
        return self._gather(*self.space.links[:2], self._every_link, features)

    def _gather(self, device: Ints, target: Ints, link: Ints, features: Features) -> tuple[Ints, Floats]:
        signal = self._no_signal if features.signal is None else features.signal
        size, backlog, fair_load = features.size, features.backlog, float(self.basis.fair_load)
        templates = self._index, self._own, self._present, self.parameters.of_device, self.parameters.of_link
        return _gather(device, target, link, size, signal, backlog, fair_load, *templates)

    def _templates(self) -> tuple[Ints, Ints, Floats]:
        """Each target's indices (T, E); 1 where they count from the device's first (E,); 1 for the terms it has."""
        shared, station, own = self.parameters.shared, self.parameters.station, self.parameters.device
        index = np.zeros((len(self.space.targets), len(LATENT)), int)
        is_own, present = np.zeros(len(LATENT), int), np.ones(index.shape)
        two, at = np.arange(2), np.r_[0, self.parameters.of_station]
        for rows, level, size, backlog, curve, own_curve in (
            (index[:1], shared.local, shared.local_size, shared.backlog, shared.cpu_curve, own.cpu_curve),
            (index[1:], shared.radio, shared.radio_size, shared.backlog + 1, shared.power_curve, own.power_curve),
        ):
            rows[:, LEVELS], rows[:, SIZE] = [shared.level, level, station.radio, own.level, own.local], size + two
            rows[:, BACKLOG], rows[:, RADIO_LOAD] = backlog, shared.radio_load
            rows[:, CURVE] = np.r_[curve + np.arange(SHARED_TERMS), own_curve + np.arange(OWN_TERMS)]
        index[:, QUALITY_LEVEL], index[:, LINK] = shared.quality, two
        index[:, SIGNAL], index[:, INTERFERENCE] = shared.signal + two, shared.interference + two
        index[:, SERVER_LEVELS] = [shared.level, shared.server, station.server, station.disturbance, own.level]
        index[:, SERVER_SIZE], index[:, SERVER_BACKLOG] = shared.server_size + two, shared.backlog + 2
        index[:, SERVER_LOAD] = [*(shared.server_load + two), station.load]
        of_station = [LEVELS.start + 2, SERVER_LEVELS.start + 2, SERVER_LEVELS.start + 3, SERVER_LOAD.start + 2]
        index[:, of_station] += at[:, None]
        is_own[[LEVELS.start + 3, LEVELS.start + 4, SERVER_LEVELS.start + 4]] = is_own[CURVE][SHARED_TERMS:] = 1
        present[0, LATENT != FIRST] = present[0, of_station] = present[0, RADIO_LOAD] = 0
        present[1:, LEVELS.start + 4] = 0
        return index, is_own, present


@kernel
def _gather(
    device: Ints,
    target: Ints,
    link: Ints,
    size: Floats,
    signal: Floats,
    backlog: Floats,
    fair_load: float,
    template: Ints,
    is_own: Ints,
    present: Floats,
    of_device: Ints,
    of_link: Ints,
) -> tuple[Ints, Floats]:
    index, value = np.zeros((len(device), len(is_own)), np.int64), np.zeros((len(device), len(is_own)))
    for n in range(len(device)):
        m, t, known = device[n], target[n], link[n] >= 0
        for j in range(2):
            value[n, _SIZE + j] = value[n, _SERVER_SIZE + j] = size[m, j]
            value[n, _LINK + j], value[n, _SIGNAL + j] = known, known * signal[link[n], j]
            index[n, _LINK + j] = of_link[link[n]]
        waiting = known * math.log1p(backlog[link[n]] / (fair_load if t else 1.0))
        value[n, _BACKLOG] = value[n, _SERVER_BACKLOG] = waiting
        for e in range(len(is_own)):
            index[n, e] += template[t, e] + is_own[e] * of_device[m]
            value[n, e] = (value[n, e] + _CONSTANT[e]) * present[t, e]
    return index, value


@kernel
def _decide(
    value: Floats, target: Ints, load: Ints, by_load: Floats, log_power: Floats, mean: Floats, basis: Floats
) -> tuple[Floats, Floats]:
    """Fill in the terms of knobs and load. Returns the offsets and the power sent."""
    offset, sent = np.zeros((len(target), 3)), np.zeros(len(target))
    for n in range(len(target)):
        remote = min(target[n], 1)
        for j in range(basis.shape[1]):
            value[n, _CURVE + j] = basis[n, j]
        value[n, _RADIO_LOAD] = remote * by_load[load[n], 0]
        for j in range(3):
            value[n, _SERVER_LOAD + j] = remote * by_load[load[n], j]
            offset[n, j] = _OFFSETS[remote, j]
        offset[n, FIRST] += mean[n]
        offset[n, QUALITY] += log_power[n]
        sent[n] = remote * math.exp(log_power[n])
    return offset, sent
