"""An object detector behind an LTE base station, as Ayala-Romero et al. measured it at every setting of three knobs."""

from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator
from scipy.optimize import linprog

from mecbo.typing import Floats, Ints, Json
from mecbo.validation import Schema
from mecbo_sim._worlds.base import Metric, Outcome, stream
from mecbo_sim._worlds.tasks.arrivals import unit_lognormal
from mecbo_sim._worlds.tasks.prices import BudgetPrices, expected_use
from mecbo_sim._worlds.tasks.readers import Measurements, read_edge_ai, remembered
from mecbo_sim._worlds.tasks.settings import Spread
from mecbo_sim._worlds.tasks.terms import DELAY, INFORMED, TaskScenario, TaskWorld

TARGET = "server"
BEST_FIXED, FLAT_OUT = "best-fixed", "flat-out"


class Data(Schema):
    edge_ai: str | None = None


class EdgeAiScenario(TaskScenario):
    """One task at a time. The data holds means, so each metric is given lognormal `noise` of our own."""

    noise: Spread = 0.05
    data: Data = Data()

    reported: ClassVar = (Metric(DELAY, "Delay", "s"), Metric("power_w", "Power", "W"), Metric("accuracy", "Accuracy"))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.data.edge_ai:  # the file's levels are not known until it is read
            self.check_terms(self.problem(_stand_in()))
        return self

    def problem(self, measured: Measurements) -> Json:
        return self.terms() | {"targets": [TARGET], "knobs": {k: {"levels": v} for k, v in measured.levels.items()}}

    def world(self, seed: int) -> "EdgeAi":
        measured = remembered(read_edge_ai, self.data.edge_ai) if self.data.edge_ai else _stand_in()
        self.check_terms(self.problem(measured))
        return EdgeAi(self, measured, seed)

    @property
    def rules(self) -> Mapping[str, str]:
        return {
            INFORMED: "Knows the whole table, and plays the cheapest mix of settings that keeps the budgets.",
            BEST_FIXED: "Knows the whole table, and holds the cheapest setting that keeps the budgets.",
            FLAT_OUT: "Every knob at its highest.",
        }

    @property
    def fixed_rule(self) -> str:
        return FLAT_OUT

    @property
    def simple_rules(self) -> tuple[str, ...]:
        return (FLAT_OUT,)

    @property
    def extra_references(self) -> tuple[str, ...]:
        return (BEST_FIXED,)

    def notes(self) -> list[str]:
        if self.data.edge_ai:
            return [remembered(read_edge_ai, self.data.edge_ai).reading]
        return ["The table is generated. Give --edge-ai to play the measured one."]


class EdgeAi(TaskWorld):
    def __init__(self, scenario: EdgeAiScenario, measured: Measurements, seed: int) -> None:
        super().__init__(scenario.problem(measured))
        self._noise, self._measured, self._rng = scenario.noise, measured, stream(seed, "noise")
        self._means = {name: table.ravel() for name, table in measured.metrics.items()}
        self._spreads = dict.fromkeys(self._means, scenario.noise + 1e-9)
        self._settings = np.array(list(np.ndindex(measured.metrics[DELAY].shape)))
        self._permitted = self.definition.space.permitted(self._settings)[0]
        self._cost = np.sum([weight * self._means[name] for name, weight in scenario.cost.items()], axis=0)
        self._gap_s = 2 * float(self._means[DELAY].max())
        self._turns = np.zeros(len(self._settings))
        self._running: dict[str, float] = {}

    def advance(self) -> Json:
        if self._running:
            self.end(self.slot - 1, "ok", self._running)
        return {"time_s": self.slot * self._gap_s}

    def play(self, decision: Json) -> Outcome:
        cell = tuple(levels.index(decision["knobs"][knob]) for knob, levels in self._measured.levels.items())
        noisy = zip(self._measured.metrics.items(), unit_lognormal(self._noise, self._rng, 3), strict=True)
        self._running = {name: float(table[cell] * factor) for (name, table), factor in noisy}
        return Outcome({}, {})

    def rule(self, name: str) -> Json:
        if name == FLAT_OUT:
            return self._decision(np.flatnonzero(self._permitted)[-1])
        return {"target": TARGET, "knobs": self.best_fixed_knobs()} if name == BEST_FIXED else super().rule(name)

    def informed(self, prices: BudgetPrices) -> Json:
        settings, shares = self._mixture
        turn = (shares * (self.slot + 1) - self._turns[settings]).argmax()
        self._turns[settings[turn]] += 1
        return self._decision(settings[turn])

    def best_fixed_knobs(self) -> Json:
        return self._decision(self._best_fixed)["knobs"]

    @cached_property
    def _uses(self) -> list[Floats]:
        return [expected_use(budget, self._means, self._spreads) for budget in self.definition.budgets]

    @cached_property
    def _mixture(self) -> tuple[Ints, Floats]:
        """The optimum shares time among a few settings, and a linear program finds them."""
        allowed, uses = np.flatnonzero(self._permitted), np.reshape(self._uses, (-1, len(self._settings)))
        solved = linprog(self._cost[allowed], uses[:, allowed], np.ones(len(uses)), np.ones((1, len(allowed))), [1])
        if not solved.success:  # the budgets cannot be kept
            return np.array([self._best_fixed]), np.ones(1)
        return allowed[solved.x > 0], solved.x[solved.x > 0]

    @cached_property
    def _best_fixed(self) -> np.intp:
        overuse = sum((np.maximum(use - 1, 0) for use in self._uses), np.zeros(len(self._settings)))
        return np.lexsort((self._cost, overuse, ~self._permitted))[0]

    def _decision(self, setting: np.intp) -> Json:
        return self.definition.space.decision(0, self._settings[setting])


def _stand_in() -> Measurements:
    """Smooth laws of our own, over the published levels."""
    steps = np.arange(1, 11)
    resolution, airtime, limit = np.meshgrid(steps / 10, steps / 10, steps / 10, indexing="ij")
    gpu_s = (0.12 + 0.05 * resolution) / limit**0.3
    delay_s = 0.05 + gpu_s + 0.2 * resolution**1.5 / airtime
    return Measurements(
        {
            "resolution": (10.0 * steps).tolist(),
            "airtime": (steps / 10).tolist(),
            "gpu_limit_w": (80.0 + 20 * steps).tolist(),
        },
        {
            DELAY: delay_s,
            "power_w": 120 + (50 + 150 * limit) * gpu_s / delay_s,
            "accuracy": 0.66 * -np.expm1(-((resolution / 0.35) ** 2)),
        },
    )
