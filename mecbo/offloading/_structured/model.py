"""A drifting model of one measured quantity: cost, delay or energy."""

import math

import numpy as np

from mecbo.offloading._space import DecisionArrays, Lineage, Space
from mecbo.offloading._structured.beliefs import Belief
from mecbo.offloading._structured.covariates import Covariates, Features, typical
from mecbo.offloading._structured.design import Basis, Design
from mecbo.offloading._structured.filters import Filters
from mecbo.offloading._structured.origin import Origin, Survey
from mecbo.offloading._structured.outlook import Outlook
from mecbo.offloading._structured.parts import Linearised
from mecbo.offloading._structured.readings import Reading
from mecbo.offloading._structured.regimes import REGIMES
from mecbo.typing import Floats, Ints, Json, Mask

# Draws lie closer to the mean than the posterior has them: every slot of exploration is paid for.
_TEMPERATURE = 0.66
_SHARPNESS = 1.3  # the same for the draw of a regime, as a power of its weight


class Model:
    def __init__(self, space: Space, metric: str) -> None:
        self._metric = metric
        self._survey = Survey(len(space.devices))
        self._by_device = False
        self._begin(space, Basis.of(space, signalled=False))

    @property
    def origin(self) -> Origin:
        return self._survey.origin

    @property
    def readings(self) -> int:
        return self._survey.count

    def _begin(self, space: Space, basis: Basis) -> None:
        self.design = Design(space, self._metric, basis)
        self.filters = Filters(self.design)
        self.covariates = Covariates(len(space.devices), len(space.stations))
        self._slot: int | None = None  # the slot that the beliefs are about

    def forecast(self, regimes: slice, slot: int | None) -> Belief:
        ahead = 0 if slot is None or self._slot is None else slot - self._slot
        return self.filters.belief.forecast(regimes, ahead)

    def outlook(self, slot: int | None, features: Features, rng: np.random.Generator | None) -> Outlook:
        """A Thompson sample, or without `rng` the best guess."""
        filters = self.filters
        k = (
            filters.leader
            if rng is None
            else int((_SHARPNESS * filters.log_weight + rng.gumbel(size=len(REGIMES))).argmax())
        )
        belief = self.forecast(slice(k, k + 1), slot)
        if rng is None:
            shared, own = belief.means()
            error = np.zeros_like(shared), np.zeros_like(own[0])
        else:
            # Where each device reports its own cost, they can each try something else at no loss of clarity.
            shared, own = belief.deviations(rng, apart=self._by_device)
            error = _TEMPERATURE * shared, _TEMPERATURE * own
        return Outlook(self.design, belief, filters.noise[k], features, error)

    def expect(
        self,
        slot: int | None,
        played: DecisionArrays,
        features: Features,
        *,
        regimes: slice | None = None,
        loads: Ints | None = None,
    ) -> Linearised:
        """What the leading regime, or `regimes`, expect of a decision in which at least one device takes part.

        That is the total, or with `loads` each device's own cost with that many tasks on its target.
        """
        regimes, summed = regimes or self.filters.leading, loads is None
        devices = (played.target >= 0).nonzero()[0]
        projection = self.forecast(regimes, slot).project(self.design.rows(played, features, devices, summed, loads))
        return Linearised(projection, played.target[devices] > 0, self.filters.noise[regimes], summed)

    def learn(self, reading: Reading) -> Belief | None:
        """Returns the leading belief as it stood before, if this reading shows an abrupt change."""
        figures = reading.per_device()
        if not figures.size:
            return None
        self._by_device = figures.size > 1
        if self._survey.add(reading, figures):
            self._start_again()
            return None
        return self._absorb(self._survey.tamed(reading, replayed=False))

    def doubt(self, stations: Floats) -> None:
        """Add these variances (N,) to the stations' radio levels."""
        shared, own = (np.zeros(mean.shape) for mean in self.filters.belief.means())
        shared[:, self.design.shared.station_radio] = stations
        self.filters.belief.widen(shared, own)

    def change(self, space: Space) -> None:
        old_design, old_filters, old_covariates, slot = self.design, self.filters, self.covariates, self._slot
        self._survey.forget(len(space.devices))
        if not self.readings:
            self._begin(space, Basis.of(space, signalled=False))
            return
        old, lineage = old_design.space, Lineage(old_design.space, space)
        self._begin(space, old_design.basis.following(space, lineage.device))
        design, self._slot = self.design, slot
        own = np.tile(design.own.sources(old_design.own), (len(space.devices), 1))
        # A device's own curve is written in terms of its range, so it means nothing on another.
        for knob, was, curve in (
            (space.cpu, old.cpu, design.own.cpu_curve),
            (space.power, old.power, design.own.power_curve),
        ):
            own[(knob.low != was.low[lineage.device]) | (knob.high != was.high[lineage.device]), curve] = -1
        self.filters.inherit(old_filters, design.shared.sources(old_design.shared), own, lineage.device)
        self.covariates.inherit(old_covariates, lineage.device, np.maximum(lineage.target[1:] - 1, -1))

    def save(self) -> Json:
        return {
            "basis": self.design.basis._asdict(),
            "survey": self._survey.save(),
            "by_device": self._by_device,
            "slot": self._slot,
            "filters": self.filters.save(),
            "covariates": self.covariates.save(),
        }

    def load(self, state: Json) -> None:
        self._begin(self.design.space, Basis.load(state["basis"]))
        self._by_device, self._slot = state["by_device"], state["slot"]
        self._survey.load(state["survey"])
        self.filters.load(state["filters"])
        self.covariates.load(state["covariates"])

    def _start_again(self) -> None:
        space, recent = self.design.space, self._survey.recent
        usual = typical([reading.measured for reading in recent])
        heard = np.isfinite(usual.signal)[space.permitted[:, 1:]]
        self._begin(space, Basis.of(space, signalled=bool(2 * heard.sum() > heard.size)))
        self.covariates.anchor(usual)
        for reading in recent:
            self._absorb(self._survey.tamed(reading, replayed=True))

    def _absorb(self, reading: Reading) -> Belief | None:
        slot, played, measured, own, rest = reading
        now = slot if self._slot is None else max(self._slot, slot)
        if self._slot is not None and now > self._slot:
            self.filters.belief.advance(now - self._slot)
        features, active = self.covariates.read(measured), played.target >= 0
        zero, before = self.origin.zero, None

        def update(who: Mask, cost: Floats, summed: bool) -> Belief | None:
            devices = who.nonzero()[0]
            rows = self.design.rows(played, features, devices, summed)
            return self.filters.learn(
                rows, played.target[devices], np.log(cost) - math.log(self.origin.unit), now - slot
            )

        # A cost at or below the origin's zero has no logarithm; the review moves the zero if they recur.
        if (usable := active & (own > zero) & ~features.extreme.any(axis=1)).any():
            before = update(usable, own[usable] - zero, summed=False)
        others = active & np.isnan(own)
        if (cost := rest - zero * np.count_nonzero(others)) > 0 and features.extreme[others].max() <= 0:
            before = update(others, np.array([cost]), summed=True) or before

        if now == slot:
            self.covariates.remember(measured, features, active)
            self.filters.belief.advance(1)
        else:
            self.covariates.anchor(measured)
        self._slot = now + (now == slot)
        return before
