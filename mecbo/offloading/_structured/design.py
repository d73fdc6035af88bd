"""Turns a decision and its context into rows of the linear model."""

import math
from typing import NamedTuple

import numpy as np

from mecbo.offloading._space import DecisionArrays, Space
from mecbo.offloading._structured import FIRST, QUALITY, SERVER
from mecbo.offloading._structured.beliefs import Rows
from mecbo.offloading._structured.covariates import Features
from mecbo.offloading._structured.knobs import Curve, Frame
from mecbo.offloading._structured.prior import TEXTBOOKS, Own, Shared
from mecbo.typing import Floats, Ints, Json

# A local task's latents: a rate of exactly one and no server part, so one formula serves every target.
_LOCAL_QUALITY = math.log(math.e - 1)
_NO_SERVER = -100.0


class Basis(NamedTuple):
    """What the parameters are measured against. It outlives changes of the problem."""

    cpu: Frame
    power: Frame
    fair_load: float
    signalled: bool

    @classmethod
    def of(cls, space: Space, signalled: bool) -> "Basis":
        fair_load = max(len(space.devices) / len(space.targets), 1)
        return cls(Frame.covering(space.cpu), Frame.covering(space.power), fair_load, signalled)

    def following(self, space: Space, device: Ints) -> "Basis":
        return self._replace(cpu=self.cpu.following(space.cpu, device), power=self.power.following(space.power, device))

    @classmethod
    def load(cls, saved: Json) -> "Basis":
        return cls(Frame(*saved["cpu"]), Frame(*saved["power"]), saved["fair_load"], saved["signalled"])


def _variety(space: Space) -> float:
    """Devices whose limits differ severalfold are different hardware, whose best settings differ too."""
    return min(float(max(np.ptp(np.log(knob.high)) for knob in (space.cpu, space.power))) / math.log(3), 1.0)


class Design:
    def __init__(self, space: Space, metric: str, basis: Basis) -> None:
        textbook, stations = TEXTBOOKS[metric], space.targets[1:]
        self.space, self.basis = space, basis
        self.shared, self.own = Shared(stations, textbook), Own(stations, basis.signalled, _variety(space))
        self.cpu = Curve(space.cpu, basis.cpu, textbook.cpu, pivot=0.42)
        self.power = Curve(space.power, basis.power, textbook.power, pivot=0.25)
        self._templates = self.shared.template(), self.own.template()
        load = np.log(np.maximum(np.arange(len(space.devices) + 2), 1) / basis.fair_load)
        # Per count of tasks on a station: its logarithm, and a bend for queues that blow up.
        self.load = np.column_stack([load, np.maximum(load, 0) ** 2])
        self._latest: tuple[list[bytes | None], Rows] | None = None

    def rows(
        self, played: DecisionArrays, features: Features, devices: Ints, summed: bool, loads: Ints | None = None
    ) -> Rows:
        """`loads` gives the tasks on each device's target, where that is not simply as played."""
        # A suggestion's rows are asked for again when its cost arrives.
        given = [None if each is None else each.tobytes() for each in (*played[:3], *features, devices, loads)]
        if self._latest is None or self._latest[0] != given:
            self._latest = given, self._build(played, features, devices, loads)
        return self._latest[1]._replace(summed=summed)

    def _build(self, played: DecisionArrays, features: Features, devices: Ints, loads: Ints | None) -> Rows:
        shared, own = self.shared, self.own
        target = played.target[devices]
        remote = target > 0
        on_station = remote[:, None]
        at_home = ~on_station
        cpu = self.cpu.terms(np.where(remote, 1, played.cpu_hz[devices]), devices)
        power = self.power.terms(np.where(remote, played.power_w[devices], 1), devices)
        size = features.size[devices]
        load = self.load[np.bincount(played.target + 1)[target + 1] if loads is None else loads] * on_station

        rows, own_rows = self._templates[0][target], self._templates[1][target]
        first, own_first = rows[:, FIRST], own_rows[:, FIRST]
        first[:, shared.cpu_curve], own_first[:, own.cpu_curve] = cpu.shared * at_home, cpu.own * at_home
        first[:, shared.power_curve], own_first[:, own.power_curve] = power.shared * on_station, power.own * on_station
        first[:, shared.local_size] = size * at_home
        first[:, shared.radio_size] = rows[:, SERVER, shared.server_size] = size * on_station
        first[:, shared.radio_load] = load[:, 0]
        rows[:, SERVER, shared.server_load] = load
        rows[:, SERVER, shared.station_load] = rows[:, SERVER, shared.station_server] * load[:, :1]
        if features.signal is not None:
            rows[:, QUALITY, shared.signal] = features.signal[devices, target - 1] * on_station

        offset: Floats = np.empty((len(devices), 3))
        offset[:, FIRST] = np.where(remote, power.mean, cpu.mean)
        offset[:, QUALITY] = np.where(remote, power.x, _LOCAL_QUALITY)
        offset[:, SERVER] = _NO_SERVER * ~remote
        return Rows(devices, rows, own_rows, offset, True)
