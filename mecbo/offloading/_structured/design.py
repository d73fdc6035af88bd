"""Turns tasks and their context into sparse rows of the linear model of the latents."""

import math
from typing import NamedTuple

import numpy as np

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
BY_LATENT = np.eye(3)[LATENT]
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


class Rows(NamedTuple):
    """Each task's latents are `offset` plus the sums, by `LATENT`, of value·θ[index]."""

    tasks: Tasks
    index: Ints  # (n, E)
    value: Floats  # (n, E)
    offset: Floats  # (n, 3)
    sent: Floats  # (n,): its power, relative to the usual peak; 0 if it is local

    def only(self, kept: np.ndarray) -> "Rows":
        if kept.all():
            return self
        return Rows(Tasks(*(each[kept] for each in self.tasks)), *(each[kept] for each in self[1:]))  # type: ignore[arg-type]


class Design:
    def __init__(self, h: Hyperparameters, space: Space, textbook: Textbook, basis: Basis) -> None:
        self.space, self.basis, self.sign = space, basis, textbook.sign
        self.parameters = Parameters(h, space, textbook, basis.signalled)
        self.curves = Curves((space.cpu, space.power), basis[:2], textbook[:2])  # type: ignore[arg-type]
        self._index, self._own, self._present = self._templates()
        load = np.log(np.maximum(np.arange(len(space.devices) + 2), 1) / basis.fair_load)
        # Per count of tasks on a station: its logarithm, a bend for queues that blow up, and the logarithm again.
        self.load = np.column_stack([load, np.maximum(load, 0) ** 2, load])

        device, target, _ = space.links
        self.has_senders = np.count_nonzero(target) > 1 and bool(space.power.exists.any())
        shared = self.parameters.shared
        self.shared_curves = np.array([[shared.cpu_curve], [shared.power_curve]]) + np.arange(SHARED_TERMS)
        self.crowd_start = crowd_start(space)
        self._every_link = np.arange(len(device))
        self.link_index = self._indices(device, target, self._every_link)
        self.link_offset = _OFFSETS[np.minimum(target, 1)]
        self.knob_row = device + len(space.devices) * (target > 0)  # (L,): the row of `curves` that each link uses
        self.link_of_row, self.link_of_target = np.zeros(2 * len(space.devices), int), np.zeros(len(space.targets), int)
        self.link_of_row[self.knob_row] = self.link_of_target[target] = self._every_link  # any one of its links

    def rows(self, tasks: Tasks, features: Features) -> Rows:
        """With no interference: that depends on the other tasks, and on what has been learned."""
        device, target, link, setting, load = tasks
        remote = target > 0
        terms = self.curves.terms(setting, device + len(self.space.devices) * remote)
        value = self._values(device, link, features)
        value[:, CURVE], value[:, SERVER_LOAD] = terms.basis, self.load[load]
        value[:, RADIO_LOAD] = value[:, SERVER_LOAD][:, :1]
        value *= self._present[target]
        offset = _OFFSETS[remote.view(np.int8)]
        offset[:, FIRST] += terms.mean
        offset[:, QUALITY] += terms.log_power
        return Rows(tasks, self._indices(device, target, link), value, offset, np.exp(terms.log_power) * remote)

    def link_values(self, features: Features) -> Floats:
        """Every link's row, (L, E), without what the decision sets: knobs, load and interference."""
        device, target, _ = self.space.links
        return self._values(device, self._every_link, features) * self._present[target]

    def _values(self, device: Ints, link: Ints, features: Features) -> Floats:
        value, known = np.empty((len(device), len(LATENT))), (link >= 0)[:, None]
        value[:] = _CONSTANT
        value[:, LINK] = known
        value[:, SIZE] = value[:, SERVER_SIZE] = features.size[device]
        if features.signal is not None:
            value[:, SIGNAL] = features.signal[link] * known
        if features.backlog.any():
            usual = np.where(self.parameters.remote, self.basis.fair_load, 1)
            value[:, BACKLOG] = value[:, SERVER_BACKLOG] = np.log1p(features.backlog / usual)[link, None] * known
        return value

    def _indices(self, device: Ints, target: Ints, link: Ints) -> Ints:
        index = self._index[target] + self._own * self.parameters.of_device[device, None]
        index[:, LINK] += self.parameters.of_link[link, None]
        return index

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
