"""The time-varying BO paper's methods with its parameters, and their regret."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mecbo import Learner
from mecbo.typing import Floats, Json
from mecbo_sim._runs.notation import name_contenders, read_controller_spec
from mecbo_sim._runs.results import SEEDS_FOR_BANDS, excess, series
from mecbo_sim._runs.summary import Line, Table, estimate, format_estimate
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.base import Scenario
from mecbo_sim._worlds.catalog import load_scenario

SLOTS = 200
REPETITIONS = 100
PROPOSED = ("tvbo", "contextual-tvbo")
BASELINES = ("bo", "mab", "bco", "random")
PAPER_EXP3 = {"horizon": SLOTS, "cost_scale": 1.0}
Contenders = Mapping[str, Json | str]


class Kernel(NamedTuple):
    """The hyperparameters that the paper gives for a figure."""

    rho: float
    contextual_rho: float
    context_lengthscale: float


FIGURE_4 = Kernel(0.048, 0.02, 0.2)
FIGURE_5 = Kernel(0.011, 0.0045, 0.2)
FIGURE_6 = Kernel(0.018, 0.006, 0.5)


def gp(kind: str, **options: float) -> Json:
    return {"kind": kind, "window": SLOTS, **PAPER_EXP3, **options}


def methods(kernel: Kernel) -> dict[str, Json]:
    return {
        "tvbo": gp("tvbo", rho=kernel.rho),
        "contextual-tvbo": gp(
            "contextual-tvbo", rho=kernel.contextual_rho, context_lengthscale=kernel.context_lengthscale
        ),
        "bo": gp("bo"),
        "mab": {"kind": "mab", **PAPER_EXP3},
        "bco": {"kind": "bco", **PAPER_EXP3},
        "random": {"kind": "random"},
    }


def additions(study: Study, scenario: Scenario) -> Contenders:
    """What the paper does not show: the default controller or those asked for, and the fixed rule."""
    specs = name_contenders(scenario, list(study.choices.controllers), "offloading", check=True)
    contenders: dict[str, Json | str] = {}
    for spec in [*specs, scenario.fixed_rule]:
        name = f"{spec}, untuned" if spec in PROPOSED + BASELINES else spec
        contenders[name] = spec if spec in scenario.rules else read_controller_spec(spec)
    return contenders


def check_controllers(study: Study) -> None:
    """Find a misspelt name or option now, and not after the figures that do not use it."""
    scenario = setting(study, "paper-fig4")
    for given in additions(study, scenario).values():
        if not isinstance(given, str):
            Learner(scenario.world(0).problem, given)


def setting(study: Study, name: str, changes: Json | None = None) -> Scenario:
    return load_scenario(name, {"slots": study.slots(SLOTS), **(changes or {})})


def line(scenario: Scenario, name: str, x: ArrayLike, by_seed: Floats) -> Line:
    """What does not learn is drawn in grey."""
    y, margin = estimate(by_seed)
    return Line(name, x, y, margin if len(by_seed) >= SEEDS_FOR_BANDS else None, name in (*scenario.rules, "random"))


class Regrets:
    """Several contenders on one scenario. `our_setup` says that we chose what the paper leaves open."""

    def __init__(
        self,
        study: Study,
        label: str,
        scenario: Scenario,
        contenders: Contenders,
        seeds: range | None = None,
        *,
        our_setup: bool = False,
    ) -> None:
        self.study, self.label, self.names = study, label, list(contenders)
        self.our_setup = our_setup
        self.seeds = seeds or study.seeds(quick=3, full=REPETITIONS)
        rules = {name: name for name in (scenario.reference, scenario.optimum)}
        entries = {name: (scenario, given) for name, given in (rules | dict(contenders)).items()}
        self._runs = study.sweep.play(entries, self.seeds, label)
        self._scenario, self._informed = scenario, self._runs[scenario.reference]
        self._least = series(self._runs[scenario.optimum], "realised_cost")

    def __getitem__(self, name: str) -> Floats:
        """Average regret after the last slot, for each seed."""
        return self._each_slot(name).mean(axis=1)

    def least(self, names: list[str] | tuple[str, ...]) -> str:
        return min(names, key=lambda name: self[name].mean())

    def show(self, title: str) -> None:
        slots = np.arange(1, self._least.shape[1] + 1)
        lines = [line(self._scenario, name, slots, self._each_slot(name).cumsum(axis=1) / slots) for name in self.names]
        self.study.chart(f"{self.label}: {title}", lines, "Slot", "Average regret (cost per slot)")
        rows = [[name, format_estimate(self[name]), format_estimate(self._excess(name), 1)] for name in self.names]
        caption = f"{self.label}: {title}. {slots[-1]} slots on {len(self.seeds)} seeds."
        headings = ["Method", "Average regret", "Cost above the informed policy (%)"]
        self.study.table(f"{self.label} summary", Table(headings, rows, caption))
        by_seed = (
            (name, *row)
            for name in self.names
            for row in zip(self.seeds, self[name], self._each_slot(name, "realised_cost").mean(axis=1), strict=True)
        )
        self.study.sheet(f"{self.label} runs", ["method", "seed", "average_regret", "as_it_fell"], by_seed)

    def _each_slot(self, name: str, cost: str = "cost") -> Floats:
        return series(self._runs[name], cost) - self._least

    def _excess(self, name: str) -> Floats:
        return excess(self._runs[name], self._informed)
