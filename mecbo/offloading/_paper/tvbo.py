"""Time-varying Bayesian optimisation (Algorithm 1), its contextual form (Algorithm 2) and the static baseline."""

import logging
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from mecbo._core.errors import InvalidInput, import_extra
from mecbo._core.records import Alert, Suggestion
from mecbo._core.validation import path
from mecbo.offloading._paper.bandit import Knobs, Outcome, TargetBandit
from mecbo.offloading._paper.costs import standardise
from mecbo.offloading._paper.cube import Cube
from mecbo.offloading._paper.options import BoOptions, ContextualTvboOptions, TvboOptions
from mecbo.offloading._paper.window import Slots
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


class Learned(NamedTuple):
    """A hyperparameter's value before the first fit, and the range that fits keep to."""

    first: float
    low: float
    high: float


HYPERPARAMETERS = {
    "lengthscale": Learned(1.0, 0.2, 20.0),
    "target_variance": Learned(1.0, 0.01, 20.0),
    "noise_variance": Learned(0.05, 1e-3, 2.0),
    "rho": Learned(0.005, 1e-5, 0.5),
    "context_lengthscale": Learned(2.0, 0.05, 100.0),
}


class Tvbo(TargetBandit):
    """Algorithm 1: EXP3 draws the targets, and then UCB on a GP that forgets picks the knobs."""

    options_type: ClassVar[type[BoOptions]] = TvboOptions

    def __init__(self, problem: OffloadingProblem, options: BoOptions, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._surrogate = import_extra("mecbo.offloading._paper.surrogate", "gp", "A Gaussian-process controller")
        given = {name: value for name, value in options if name in HYPERPARAMETERS}
        self._learned = [name for name, value in given.items() if value is None]
        self._hyperparameters = {"rho": 0.0} | given | {name: HYPERPARAMETERS[name].first for name in self._learned}
        self._window = Slots.none(len(problem.devices))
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
        self, slot: int, view: ContextArrays, target: Ints, pending: Sequence[Suggestion], rng: np.random.Generator
    ) -> Knobs:
        cube, window = self._cube, self._window
        random = cube.snap(rng.random((RANDOM_CANDIDATES, cube.free.size)))
        if self._counts["observed"] < self.options.initial_slots:
            return Knobs(random[0])

        awaited = [
            Slots.one(each.slot, *self._read(each.decision), _sizes(self.space.context_arrays(each.context)))
            for each in pending[-BELIEVED_PENDING:]
        ]
        now = Slots.one(slot, target, np.full(cube.free.size, np.nan), _sizes(view))
        inputs = window.followed_by(*awaited, now).inputs(cube)
        costs = standardise(window.cost)
        # The cheapest past points lead, so that they win when a long silence has left the GP with no opinion.
        past = cube.snap(inputs[np.argsort(window.cost, kind="stable")[:PAST_CANDIDATES], : cube.free.size])
        candidates = np.vstack([past, random, np.zeros(cube.free.size), cube.free])
        idle = np.tile(~view.active, 2)
        candidates[:, idle] = inputs[-1, : cube.free.size][idle]
        try:
            choice = self._surrogate.search(
                inputs, costs.values, self._hyperparameters, candidates, cube.snap, self.options
            )
        except Exception:  # a control loop needs a decision whatever went wrong in the numerics
            log.warning("The GP gave no posterior in slot %d, so the cheapest recent knobs stand.", slot, exc_info=True)
            return Knobs(past[0])

        devices = int(view.active.sum())
        cost = devices * (costs.centre + costs.scale * choice.mean)
        reach = devices * costs.scale * NORMAL_95 * math.sqrt(choice.variance + self._hyperparameters["noise_variance"])
        return Knobs(choice.point, prediction={"cost": cost, "low": cost - reach, "high": cost + reach})

    def _learn_knobs(self, outcome: Outcome) -> None:
        observation = outcome.observation
        sizes = _sizes(self.space.context_arrays(observation.context))
        new = Slots.one(observation.slot, outcome.target, outcome.values, sizes, outcome.cost_per_device)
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

    def _carry_knobs(self, lineage: Lineage, old: Cube) -> None:
        self._window = self._window.carried(lineage, old, self._cube)

    def save(self) -> Json:
        return super().save() | {
            "window": self._window._asdict(),
            "hyperparameters": dict(self._hyperparameters),
            "counts": dict(self._counts),
            "last_live_slot": self._last_live_slot,
        }

    def load(self, state: Json) -> None:
        super().load(state)
        self._window = Slots(**state["window"])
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
    """Algorithm 2: as Algorithm 1, with the kernel multiplied by one over the tasks' sizes."""

    options_type = ContextualTvboOptions

    def check_context(self, context: Json) -> None:
        for name in self.space.devices:
            known = context.get("devices", {}).get(name, {})
            for size in ("bits", "cycles"):
                if size not in known and not known.get("idle"):
                    raise InvalidInput(path("context.devices", name, size), "is required by contextual-tvbo")


class Bo(Tvbo):
    """The time-invariant baseline: Algorithm 1 with ρ = 0."""

    options_type = BoOptions


def _sizes(view: ContextArrays) -> Floats:
    return np.where(np.tile(view.active, 2), np.concatenate([view.bits, view.cycles]), np.nan)
