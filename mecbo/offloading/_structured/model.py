"""A drifting model of one measured quantity: a cost, a reward, delay or energy."""

import math
from typing import NamedTuple

import numpy as np

from mecbo._bayes.blocks import Belief
from mecbo.offloading._space import Lineage, Space
from mecbo.offloading._structured.covariates import Covariates, Features, typical
from mecbo.offloading._structured.design import INTERFERENCE, Basis, Design, Rows, Tasks
from mecbo.offloading._structured.filters import Filters
from mecbo.offloading._structured.hyperparameters import Hyperparameters
from mecbo.offloading._structured.interference import Interference
from mecbo.offloading._structured.knobs import OWN_TERMS
from mecbo.offloading._structured.measurement import Linearised
from mecbo.offloading._structured.prior import INTERFERING, TEXTBOOKS
from mecbo.offloading._structured.readings import Reading
from mecbo.offloading._structured.scale import Scale, Scaler
from mecbo.offloading._structured.spikes import Spikes
from mecbo.typing import Floats, Json, Mask

_NO_REWARD = 1e-3  # stands for none at all, which has no logarithm


class Surprise(NamedTuple):
    miss: float = math.nan  # how far a reading lay from the prediction, in the caller's unit
    before: Belief | None = None  # the leading belief until then, if the reading shows an abrupt change


class Model:
    """Its figures are positive, in the unit of its `scale`: the caller's figure is zero + `sign`·unit·figure."""

    sent: Floats
    _time: int | None  # that the beliefs are about

    def __init__(self, h: Hyperparameters, space: Space, quantity: str) -> None:
        self._h, self._textbook = h, TEXTBOOKS[quantity]
        self.sign = self._textbook.sign
        self._scaler = Scaler(len(space.devices), shifts=self.sign > 0)
        self.by_device = False
        self._begin(space, Basis.of(space, signalled=False))

    @property
    def scale(self) -> Scale:
        return self._scaler.scale

    @property
    def readings(self) -> int:
        return self._scaler.count

    def forecast(self, regimes: slice, time: int | None) -> Belief:
        ahead = 0 if time is None or self._time is None else time - self._time
        return self.filters.belief.forecast(regimes, ahead)

    def interference(self, features: Features, sent: Floats) -> Interference:
        design, belief = self.design, self.filters.belief
        quality = design.parameters.link_quality(belief, INTERFERING)
        if features.signal is not None:
            quality = quality + features.signal.sum(axis=1)
        return Interference(design.space, design.basis.fair_load, quality, sent)

    def rows(self, tasks: Tasks, features: Features, others: Floats | None = None) -> Rows:
        """The tasks interfere with each other, or else hear the power that `others` (L,) sends on each link."""
        rows = self.design.rows(tasks, features)
        if self.design.has_senders:
            heard = self.interference(features, self._sent_by(rows) if others is None else others).features
            rows.value[:, INTERFERENCE] = heard[tasks.link] * ((tasks.link >= 0) & (tasks.target > 0))[:, None]
        return rows

    def expect(self, time: int | None, rows: Rows, *, summed: bool = True, regimes: slice | None = None) -> Linearised:
        """What the leading regime, or `regimes`, expect that the tasks usually cost."""
        regimes = regimes or self.filters.leading
        return Linearised(self.forecast(regimes, time), rows, self.filters.noise[regimes], summed, self.sign)

    def learn(self, reading: Reading) -> Surprise:
        if self.sign < 0:
            reading = reading._replace(own=-reading.own, rest=-reading.rest)
        figures = reading.per_device()
        if not figures.size:
            return Surprise()
        self.by_device = figures.size > 1
        if self._scaler.add(reading, figures):
            self._start_again()
            return Surprise()
        return self._absorb(self._scaler.tamed(reading, replayed=False))

    def doubt(self, stations: Floats) -> None:
        """Add these variances (T − 1,) to the stations' radio levels."""
        belief, parameters = self.filters.belief, self.design.parameters
        belief.covariance[:, belief.diagonal[parameters.of_station + parameters.station.radio]] += stations

    def change(self, space: Space) -> None:
        design, filters, covariates, spikes, time = self.design, self.filters, self.covariates, self.spikes, self._time
        self._scaler.forget(len(space.devices))
        if not self.readings:
            self._begin(space, Basis.of(space, signalled=False))
            return
        old, lineage = design.space, Lineage(design.space, space)
        self._begin(space, design.basis.following(space, lineage.device))
        self._time, parameters = time, self.design.parameters
        source = parameters.sources(design.parameters, lineage)
        # A device's own curve is written in terms of its range, so it means nothing on another.
        for knob, was, curve in (
            (space.cpu, old.cpu, parameters.device.cpu_curve),
            (space.power, old.power, parameters.device.power_curve),
        ):
            moved = (knob.low != was.low[lineage.device]) | (knob.high != was.high[lineage.device])
            source[parameters.of_device[moved, None] + curve + np.arange(OWN_TERMS)] = -1
        self.filters.inherit(filters, source)
        self.covariates.inherit(covariates, lineage)
        self.spikes.inherit(spikes, lineage)

    def save(self) -> Json:
        parts = {name: getattr(self, name).save() for name in ("filters", "covariates", "spikes")}
        figures = {"by_device": self.by_device, "time": self._time, "sent": self.sent}
        return parts | figures | {"basis": self.design.basis._asdict(), "scaler": self._scaler.save()}

    def load(self, state: Json) -> None:
        self._begin(self.design.space, Basis.load(state["basis"]))
        self.by_device, self._time, self.sent = state["by_device"], state["time"], state["sent"]
        self._scaler.load(state["scaler"])
        for name in ("filters", "covariates", "spikes"):
            getattr(self, name).load(state[name])

    def _begin(self, space: Space, basis: Basis) -> None:
        self.design = Design(self._h, space, self._textbook, basis)
        self.filters, self.spikes = Filters(self._h, self.design), Spikes(self._h, space)
        self.covariates = Covariates(space)
        self.sent = np.zeros(len(space.links.target))  # the power on each link, in the latest reading
        self._time = None

    def _start_again(self) -> None:
        space, recent = self.design.space, self._scaler.recent
        usual = typical([reading.measured for reading in recent])
        heard = np.isfinite(usual.signal)[space.links.target > 0]
        self._begin(space, Basis.of(space, bool(2 * heard.sum() > heard.size), self.scale.binary))
        self.covariates.anchor(usual)
        if self.scale.binary:
            link = np.unique(self.design.link_of_target)
            setting = self.design.curves.values[self.design.knob_row[link], -1]
            tasks = Tasks(space.links.device[link], space.links.target[link], link, setting, np.ones(len(link), int))
            self.filters.expect_binary(self.rows(tasks, self.covariates.read(usual)))
        for reading in recent:
            self._absorb(self._scaler.tamed(reading, replayed=True))

    def _sent_by(self, rows: Rows) -> Floats:
        sent = np.zeros(len(self.sent) + 1)
        sent[rows.tasks.link] = rows.sent
        return sent[:-1]

    def _absorb(self, reading: Reading) -> Surprise:
        time, played, measured, own, rest, lost = reading
        now = time if self._time is None else max(self._time, time)
        if self._time is not None and now > self._time:
            self._advance(now - self._time)
        features, (zero, unit, binary) = self.covariates.read(measured), self.scale
        rows = self.rows(Tasks.of(self.design.space, played), features)
        device = rows.tasks.device
        own, lost, extreme = own[device], lost[device], features.extreme[device]
        lessons: list[tuple[float, Belief | None]] = []

        def update(who: Mask, told: Floats, summed: bool) -> None:
            some, cost = rows.only(who), np.maximum(told / unit, _NO_REWARD if self.sign < 0 else 1e-300)
            if binary:
                lesson = self.filters.learn_mean(some, cost, summed)
            else:
                lesson = self.filters.learn(some, cost, summed, now - time, self.spikes.chance(some.tasks, summed))
            self.spikes.observe(some.tasks, cost, lesson, self.sign)
            lessons.append((float(np.abs(cost - lesson.expected).sum()) * unit, lesson.before))

        # A cost at or below the scale's zero has no logarithm; the zero moves if they recur.
        floor = zero if self.sign > 0 else -math.inf
        if (usable := (own > floor) & ~extreme.any(axis=1)).any():
            update(usable, own[usable] - zero, summed=False)
        others = np.isnan(own) & ~lost
        if (count := np.count_nonzero(others)) and rest > floor * count and extreme[others].max() <= 0:
            update(others, np.array([rest - zero * count]), summed=True)

        if now == time:
            self.sent = self._sent_by(rows)
            self.covariates.remember(measured, features, played.target >= 0)
            self._advance(1)
        else:
            self.covariates.anchor(measured)
        self._time = now + (now == time)
        if not lessons:
            return Surprise()
        return Surprise(sum(miss for miss, _ in lessons), lessons[-1][1] or lessons[0][1])

    def _advance(self, slots: int) -> None:
        self.filters.belief.advance(slots)
        self.spikes.fade(slots)
