"""What the default controller promises for a live network, each figure beside its target."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mecbo import Answer, Learner
from mecbo.typing import Floats, Json
from mecbo_sim._runs.contenders import Contender, Controller
from mecbo_sim._runs.loop import Run
from mecbo_sim._runs.results import excess, series
from mecbo_sim._runs.summary import Measured, Table, format_estimate, mean, ratio, saving
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.base import World
from mecbo_sim._worlds.catalog import load_scenario

WILD_FACTOR = 1e6


@dataclass
class WildCost(Contender):
    """In one slot, it is told a cost a million times the true one."""

    name: str
    controller: Controller
    slot: int

    @contextmanager
    def enter(self, world: World, seed: int) -> Iterator[Any]:
        wild_slot = self.slot

        class Misled(Learner):
            def observe(self, answer: Answer, **feedback: Any) -> None:
                if answer.slot == wild_slot:
                    feedback["cost"] *= WILD_FACTOR
                super().observe(answer, **feedback)

        yield Misled(world.problem, self.controller.settings, seed=seed)


@dataclass
class Redeployed(Contender):
    """When the network changes, a fresh deployment takes its place."""

    name: str
    controller: Controller

    @contextmanager
    def enter(self, world: World, seed: int) -> Iterator[Any]:
        settings = self.controller.settings

        class Forgetful(Learner):
            def change_problem(self, problem: Json) -> None:
                super().__init__(problem, settings, seed=seed)

        yield Forgetful(world.problem, settings, seed=seed)


DEFAULT = Controller("default")
GUARDED_FROM_SLOT = 30


class _Played(NamedTuple):
    """A contender's runs, and a rule's on the same seeds."""

    runs: list[Run]
    rule: list[Run]

    def series(self, key: str = "cost") -> Floats:
        return series(self.runs, key)

    def of_rule(self, key: str = "cost") -> Floats:
        return series(self.rule, key)

    def late_excess(self) -> Floats:
        return excess(self.runs, self.rule, late=True)


def run(study: Study) -> None:
    study.text("Late excess is the cost above the informed policy's over the second half of a run.")
    for experiment in (_late_and_lost, _budget, _guardrail, _newcomer, _warm_start, _odd_costs, _coverage):
        experiment(study)


def _play(study: Study, name: str, settings: Json, who: Contender | str = DEFAULT, rule: str = "") -> _Played:
    slots = study.slots(settings.get("slots") or load_scenario(name).slots)
    scenario = load_scenario(name, settings | {"slots": slots})
    entries = {"runs": (scenario, who), "rule": (scenario, rule or scenario.reference)}
    return _Played(**study.sweep.play(entries, study.seeds(quick=2, full=10), name))


def _late_and_lost(study: Study) -> None:
    played = _play(study, "battery", {"delivery": {"lost": 0.2, "late": 5, "shuffled": True}})
    statement = "Late excess with a fifth of the feedback lost, and the rest about 5 slots late and shuffled"
    study.target("battery", statement, mean(played.late_excess()), "%", at_most=10)


def _budget(study: Study) -> None:
    told = {"measurement.report": ["sizes", "delay", "energy"], "measurement.timeout_s": 10}
    played = _play(study, "battery", {"slots": 1000, "budgets": [{"metric": "delay_s", "below_optimum": 0.15}], **told})
    used = mean(played.series("budget_1").mean(axis=1) / 100)
    study.target("battery", "Mean delay over a budget 15 % under the optimum's delay", used, "times", at_most=1.02)
    cost = ratio(played.series().mean(axis=1), played.of_rule().mean(axis=1))
    study.target("battery", "Cost under that budget over the constrained optimum's", cost, "times", at_most=1.2)


def _guardrail(study: Study) -> None:
    guarded = {"guardrail": {"max_regression": 0.05}}
    played = _play(study, "paper-fig6", guarded, rule="all-local")
    for key, kind in (("cost", "expected"), ("realised_cost", "realised")):
        so_far = played.series(key).cumsum(axis=1) / played.of_rule(key).cumsum(axis=1)
        worst = Measured(float(so_far[:, min(GUARDED_FROM_SLOT, so_far.shape[1] - 1) :].max()), runs=len(so_far))
        statement = f"Guardrail of 5 %: cumulative {kind} cost over the baseline's, worst seed and slot from 30 on"
        study.target("paper-fig6", statement, worst, "times", at_most=1.07)
    late = mean(_play(study, "battery", guarded).late_excess())
    study.target("battery", "Guardrail of 5 % on a ruinous baseline: late excess", late, "%", at_most=15)


def _newcomer(study: Study) -> None:
    slots = study.slots(250)
    joins = slots * 4 // 5
    settings = {"slots": slots, "changes": [{"slot": joins, "join": ["d5"]}]}
    kept, fresh = (
        _play(study, "battery", settings, who).series()[:, joins:].mean(axis=1)
        for who in (DEFAULT, Redeployed("redeployed", DEFAULT))
    )
    statement = f"A fifth device joins: saving on a fresh deployment over the next {slots - joins} slots"
    study.target("battery", statement, saving(kept, fresh), "%", at_least=0)


def _warm_start(study: Study) -> None:
    played = _play(study, "battery", {"slots": 1, "warm_start.slots": 150})
    first = mean(100 * (played.series()[:, 0] / played.of_rule()[:, 0] - 1))
    study.target("battery", "The first suggestion's excess after 150 logged random slots", first, "%", at_most=20)


def _odd_costs(study: Study) -> None:
    plain = _play(study, "battery", {})
    middle, typical = plain.series().shape[1] // 2, round(float(np.median(plain.of_rule())), 1)
    harmless = {
        "all costs times 1e9": _play(study, "battery", {"measurement.cost_scale": 1e9}),
        "all costs times 1e-12": _play(study, "battery", {"measurement.cost_scale": 1e-12}),
        "the first cost a million times too large": _play(study, "battery", {}, WildCost("wild", DEFAULT, 0)),
        "one such cost in mid-run": _play(study, "battery", {}, WildCost("wild", DEFAULT, middle)),
    }
    for case, played in harmless.items():
        moved = mean(played.late_excess() - plain.late_excess())
        study.target("battery", f"Change in late excess with {case}", moved, "points", at_least=-4, at_most=4)
    shifted = {
        f"costs shifted by {offset:g}": _play(study, "battery", {"measurement.cost_offset": offset})
        for offset in (-typical, -100.0)
    }
    blind = _play(study, "battery", {}, "random")
    for case, played in shifted.items():
        share = ratio(played.late_excess(), blind.late_excess())
        study.target("battery", f"Late excess over random's, with {case}", share, "times", at_most=0.25)
    cases = {"true costs": plain, **harmless, **shifted, "the controller random, for scale": blind}
    rows = [[case, format_estimate(played.late_excess(), 1)] for case, played in cases.items()]
    caption = f"On battery, where the informed policy pays about {typical:g} a slot."
    study.table("odd costs", Table(["Case", "Late excess (%)"], rows, caption))


def _coverage(study: Study) -> None:
    for name in ("paper-fig4", "battery", "bursty", "commute"):
        measured, low, high = map(_play(study, name, {}).series, ("measured", "low", "high"))
        inside = 100 * ((low <= measured) & (measured <= high)).mean(axis=1)
        study.target(name, "Costs that fall in the 90 % interval", mean(inside), "%", at_least=85, at_most=95)
