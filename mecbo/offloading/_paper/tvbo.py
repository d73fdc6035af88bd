"""Time-varying Bayesian optimisation (Algorithm 1), its contextual form (Algorithm 2) and the static baseline.

M   devices
n   slots in the GP's window
"""

import logging
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from mecbo._core.errors import InvalidInput, import_extra
from mecbo._core.records import Alert, Suggestion
from mecbo._core.validation import path
from mecbo.offloading._paper.bandit import KnobChoice, ObservedSlot, TargetBandit
from mecbo.offloading._paper.options import BoOptions, ContextualTvboOptions, TvboOptions
from mecbo.offloading._paper.scaling import UnitCube, knob_rows, knobs_in_use, standardise
from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._space import ContextArrays, Lineage
from mecbo.typing import Floats, Ints, Json

log = logging.getLogger("mecbo")

MAX_DEVICES = 50
RANDOM_CANDIDATES = 64
PAST_CANDIDATES = 8
# Older unanswered suggestions are more likely lost than late.
BELIEVED_PENDING = 16
NORMAL_95 = 1.6448536269514722


class Window(NamedTuple):
    """The slots that the GP holds, in the caller's units so that they outlast a change of ranges. NaN is unknown."""

    slot: Ints  # (n,)
    target: Ints  # (n, M), −1 for a device that took no part or used a station that is gone
    values: Floats  # (n, 2M): powers, then frequencies
    sizes: Floats  # (n, 2M): bits, then cycles
    cost: Floats  # (n,), per device that took part

    @classmethod
    def none(cls, devices: int) -> "Window":
        knobs = np.empty((0, 2 * devices))
        return cls(np.empty(0, np.intp), np.empty((0, devices), np.intp), knobs, knobs, np.empty(0))

    @classmethod
    def one(cls, slot: int, target: Ints, values: Floats, sizes: Floats, cost: float = np.nan) -> "Window":
        return cls(np.array([slot]), target[None], values[None], sizes[None], np.array([cost]))

    def followed_by(self, *others: "Window") -> "Window":
        return Window(*(np.concatenate(parts) for parts in zip(self, *others, strict=True)))

    def latest(self, count: int) -> "Window":
        """By slot, whatever the order in which they came."""
        kept = np.argsort(self.slot, kind="stable")[-count:]
        return Window._make(part[kept] for part in self)

    def reindexed(self, lineage: Lineage, old: UnitCube, new: UnitCube) -> "Window":
        """The same slots under a changed problem, as if each newcomer had done all along what its peer did."""
        origin, peer = (knob_rows(rows, lineage.old_devices) for rows in (lineage.device, lineage.peer))
        target = np.where(self.target >= 0, lineage.target_now[self.target], -1)[:, lineage.peer]
        values = np.where(origin >= 0, self.values[:, peer], new.from_unit(old.to_unit(self.values)[:, peer]))
        return Window(self.slot, target, values, np.where(origin >= 0, self.sizes[:, peer], np.nan), self.cost)

    def inputs(self, cube: UnitCube) -> Floats:
        """(n, 5M + 1): the paper's z, laid out as `gp.py` reads it. Time counts from the last row."""
        points = cube.to_unit(self.values)
        # A knob that was not in use may have been reported as anything, 0 included.
        points = np.where(knobs_in_use(self.target), points, np.clip(points, 0, cube.free))
        points = np.where(np.isnan(points), cube.free / 2, points)
        logs = np.log1p(self.sizes)
        usual = np.nansum(logs, axis=0) / np.maximum((~np.isnan(logs)).sum(axis=0), 1)
        return np.column_stack([points, self.target, np.nan_to_num(logs - usual), self.slot - self.slot[-1]])


class SearchRange(NamedTuple):
    """A hyperparameter's value before the first fit, and the range that fits keep to."""

    first: float
    low: float
    high: float


HYPERPARAMETERS = {
    "lengthscale": SearchRange(1.0, 0.2, 20.0),
    "target_variance": SearchRange(1.0, 0.01, 20.0),
    "noise_variance": SearchRange(0.05, 1e-3, 2.0),
    "rho": SearchRange(0.005, 1e-5, 0.5),
    "context_lengthscale": SearchRange(2.0, 0.05, 100.0),
}


class Tvbo(TargetBandit):
    """`tvbo`: EXP3 draws the targets c, and then UCB on a GP that forgets picks the knobs.

        x_t = argmax μ(x, c_t, t) + √ζ·σ(x, c_t, t)    (23), for the posterior of the negative cost

    Parameters: `TvboOptions`, chiefly `rho` (ρ), `exploration` (ζ) and `window`.
    Source: Yan, Lu and Giannakis (2024), Algorithm 1.

    >>> from mecbo import Learner
    >>> cam = {"id": "cam", "power_w": {"max": 0.1}, "cpu_hz": {"max": 1e9}}
    >>> learner = Learner({"kind": "offloading", "stations": ["north"], "devices": [cam]}, "tvbo", seed=1)
    >>> for _ in range(9):
    ...     answer = learner.suggest()
    ...     learner.observe(answer, cost=1 if answer.decision["cam"]["target"] == "north" else 2)
    >>> learner.status()["devices"]["cam"]["targets"]["north"]["probability"] > 0.6
    True
    """

    options_type: ClassVar[type[BoOptions]] = TvboOptions

    def __init__(self, problem: OffloadingProblem, options: BoOptions, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._surrogate = import_extra("mecbo.offloading._paper.surrogate", "gp", "A Gaussian-process controller")
        given = {name: value for name, value in options if name in HYPERPARAMETERS}
        self._learned = [name for name, value in given.items() if value is None]
        self._hyperparameters = {"rho": 0.0} | given | {name: HYPERPARAMETERS[name].first for name in self._learned}
        self._window = Window.none(len(problem.devices))
        self._counts = {"observed": 0, "since_fit": 0, "fits": 0, "fit_failures": 0, "failures_in_a_row": 0}
        self._last_live_slot = -1

    def check_problem(self, problem: OffloadingProblem) -> None:
        super().check_problem(problem)
        if len(problem.devices) > MAX_DEVICES:
            raise InvalidInput(
                "problem.devices",
                f"this controller's Gaussian process takes at most {MAX_DEVICES} devices, "
                f"not {len(problem.devices)}; structured-tvbo takes more",
            )

    def _choose_knobs(
        self, slot: int, known: ContextArrays, target: Ints, pending: Sequence[Suggestion], rng: np.random.Generator
    ) -> KnobChoice:
        cube, window = self._cube, self._window
        random = cube.snap(rng.random((RANDOM_CANDIDATES, cube.free.size)))
        if self._counts["observed"] < self.options.initial_slots:
            return KnobChoice(random[0])

        awaited = [
            Window.one(each.slot, *self._read(each.decision), _sizes(self.space.context_arrays(each.context)))
            for each in pending[-BELIEVED_PENDING:]
        ]
        now = Window.one(slot, target, np.full(cube.free.size, np.nan), _sizes(known))
        inputs = window.followed_by(*awaited, now).inputs(cube)
        costs = standardise(window.cost)
        # The cheapest past points lead, so that they win when a long silence has left the GP with no opinion.
        past = cube.snap(inputs[np.argsort(window.cost, kind="stable")[:PAST_CANDIDATES], : cube.free.size])
        candidates = np.vstack([past, random, np.zeros(cube.free.size), cube.free])
        idle = np.tile(~known.active, 2)
        candidates[:, idle] = inputs[-1, : cube.free.size][idle]
        try:
            choice = self._surrogate.search(
                inputs, costs.values, self._hyperparameters, candidates, cube.snap, self.options
            )
        except Exception:  # a control loop needs a decision whatever went wrong in the numerics
            log.warning("The GP gave no posterior in slot %d, so the cheapest recent knobs stand.", slot, exc_info=True)
            return KnobChoice(past[0])

        devices = int(known.active.sum())
        cost = devices * (costs.centre + costs.scale * choice.mean)
        reach = devices * costs.scale * NORMAL_95 * math.sqrt(choice.variance + self._hyperparameters["noise_variance"])
        return KnobChoice(choice.point, prediction={"cost": cost, "low": cost - reach, "high": cost + reach})

    def _learn_knobs(self, observed: ObservedSlot) -> None:
        observation = observed.observation
        sizes = _sizes(self.space.context_arrays(observation.context))
        new = Window.one(observation.slot, observed.target, observed.values, sizes, observed.cost_per_device)
        self._window = self._window.followed_by(new).latest(self.options.window)
        self._counts["observed"] += 1
        self._counts["since_fit"] += 1
        if observation.suggested is not None:
            self._last_live_slot = max(self._last_live_slot, observation.slot)
        elif observation.slot < self._last_live_slot:
            return  # a log ends no earlier than the last live slot, and one fit at its end is enough
        if self._learned and self._counts["since_fit"] >= self.options.refit_every:
            self._refit()

    def _refit(self) -> None:
        counts = self._counts
        counts["since_fit"] = 0
        bounds = {name: HYPERPARAMETERS[name][1:] for name in self._learned}
        # Two numbers in the key keep this generator apart from every slot's.
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(counts["observed"], 1)))
        low, high = np.log(list(bounds.values())).T
        starts = rng.uniform(low, high, (self.options.fit_starts, len(bounds)))
        starts[0] = np.log([self._hyperparameters[name] for name in bounds])
        try:
            inputs, costs = self._window.inputs(self._cube), standardise(self._window.cost).values
            self._hyperparameters |= self._surrogate.fit(
                inputs, costs, self._hyperparameters, bounds, starts, self.options
            )
        except Exception:  # the observation is kept whatever went wrong in the numerics
            counts["fit_failures"] += 1
            counts["failures_in_a_row"] += 1
            log.warning("The GP fit failed, so the last good fit stands.", exc_info=True)
        else:
            counts["fits"] += 1
            counts["failures_in_a_row"] = 0

    def _reindex_knobs(self, lineage: Lineage, old: UnitCube) -> None:
        self._window = self._window.reindexed(lineage, old, self._cube)

    def save(self) -> Json:
        return super().save() | {
            "window": self._window._asdict(),
            "hyperparameters": dict(self._hyperparameters),
            "counts": dict(self._counts),
            "last_live_slot": self._last_live_slot,
        }

    def load(self, state: Json) -> None:
        super().load(state)
        self._window = Window(**state["window"])
        self._hyperparameters = dict(state["hyperparameters"])
        self._counts = dict(state["counts"])
        self._last_live_slot = state["last_live_slot"]

    def status(self) -> Json:
        return super().status() | {"fits": self._counts["fits"], "slots_held": len(self._window.slot)}

    def gauges(self) -> dict[str, float]:
        return super().gauges() | self._hyperparameters | {"fit_failures": self._counts["fit_failures"]}

    def alerts(self) -> list[Alert]:
        if not self._counts["failures_in_a_row"]:
            return []
        return [Alert("fit_failed", "The latest GP fit failed, so decisions come from the last good one.")]


class ContextualTvbo(Tvbo):
    """`contextual-tvbo`: as `Tvbo`, with the kernel multiplied by k_s(s, s′) over the tasks' sizes (31).

    Parameters: `ContextualTvboOptions`. Source: Yan, Lu and Giannakis (2024), Algorithm 2.

    >>> from mecbo import Learner
    >>> cam = {"id": "cam", "power_w": {"max": 0.1}, "cpu_hz": {"max": 1e9}}
    >>> learner = Learner({"kind": "offloading", "stations": ["north"], "devices": [cam]}, "contextual-tvbo", seed=1)
    >>> for _ in range(9):
    ...     answer = learner.suggest({"devices": {"cam": {"bits": 1e6, "cycles": 1e8}}})
    ...     learner.observe(answer, cost=1 if answer.decision["cam"]["target"] == "north" else 2)
    >>> learner.status()["devices"]["cam"]["targets"]["north"]["probability"] > 0.6
    True
    """

    options_type = ContextualTvboOptions

    def check_context(self, context: Json) -> None:
        for name in self.space.devices:
            known = context.get("devices", {}).get(name, {})
            for size in ("bits", "cycles"):
                if size not in known and not known.get("idle"):
                    raise InvalidInput(path("context.devices", name, size), "is required by contextual-tvbo")


class Bo(Tvbo):
    """`bo`: the time-invariant baseline, which is `Tvbo` with ρ = 0.

    Parameters: `BoOptions`. Source: the benchmarks of Yan, Lu and Giannakis (2024).

    >>> from mecbo import Learner
    >>> cam = {"id": "cam", "power_w": {"max": 0.1}, "cpu_hz": {"max": 1e9}}
    >>> learner = Learner({"kind": "offloading", "stations": ["north"], "devices": [cam]}, "bo", seed=1)
    >>> for _ in range(9):
    ...     answer = learner.suggest()
    ...     learner.observe(answer, cost=1 if answer.decision["cam"]["target"] == "north" else 2)
    >>> learner.status()["devices"]["cam"]["targets"]["north"]["probability"] > 0.6
    True
    """

    options_type = BoOptions


def _sizes(known: ContextArrays) -> Floats:
    return np.where(np.tile(known.active, 2), np.concatenate([known.bits, known.cycles]), np.nan)
