"""Figures 2 to 8 of Yan, Lu and Giannakis, "Bayesian Optimization for Online Management in Dynamic MEC"."""

import numpy as np

from mecbo.typing import Floats, Json
from mecbo_sim._runs.jobs import Job
from mecbo_sim._runs.summary import Table, format_estimate, saving
from mecbo_sim._studies.reproduce import bo_methods as paper
from mecbo_sim._studies.reproduce.bo_methods import Regrets
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.base import Scenario

MOVING, MOVING_SLOTS = "moving-optimum", 100
# The paper describes these in a sentence each, without their steps.
OUR_BASELINES = "bco", "mab"


def figure_2(study: Study) -> None:
    rhos = study.size([0.01, paper.FIGURE_4.rho, 0.5], [0.002, 0.01, paper.FIGURE_4.rho, 0.2, 0.5])
    contenders = {"ρ = 0": paper.gp("bo")} | {f"ρ = {rho:g}": paper.gp("tvbo", rho=rho) for rho in rhos}
    regrets = Regrets(study, "Figure 2", paper.setting(study, "paper-fig4"), contenders)
    regrets.show("tvbo under different ρ")
    chosen, largest = f"ρ = {paper.FIGURE_4.rho:g}", regrets.names[-1]
    _claim_best(study, regrets, chosen)
    claim_less(regrets, chosen, "ρ = 0")
    statement = f"Too large a ρ does harm: {chosen} has less regret than {largest}"
    study.claim("Figure 2", statement, saving(regrets[chosen], regrets[largest]), "%", above=0)


def figure_3(study: Study) -> None:
    _, rho, length = paper.FIGURE_4
    pairs = [(rho, length), (0.1, length), (rho, 0.02), *study.size([], [(0.004, length), (rho, 2.0)])]
    contenders = {
        f"ρ = {r:g}, l = {scale:g}": paper.gp("contextual-tvbo", rho=r, context_lengthscale=scale) for r, scale in pairs
    }
    regrets = Regrets(study, "Figure 3", paper.setting(study, "paper-fig4"), contenders)
    regrets.show("contextual-tvbo under different ρ and context lengthscales")
    _claim_best(study, regrets, regrets.names[0])


def _claim_best(study: Study, regrets: Regrets, chosen: str) -> None:
    rival = regrets.least([name for name in regrets.names if name != chosen])
    statement = f"{chosen} has less regret than the best other setting ({rival})"
    # The paper's text does not say which other settings it tried.
    study.claim(regrets.label, statement, saving(regrets[chosen], regrets[rival]), "%", above=0, our_setup=True)


def forgetting(study: Study) -> None:
    """Why forgetting gains nothing in the paper's scenarios, and a world of ours in which it does."""
    seeds = study.seeds(quick=3, full=paper.REPETITIONS)
    scenario = paper.setting(study, MOVING, {"slots": study.slots(MOVING_SLOTS)})
    worlds = {name: paper.setting(study, name) for name in ("paper-fig4", "paper-fig5", "paper-fig6")} | {
        MOVING: scenario
    }
    jobs = [Job(knobs_at_peak, each, seed) for each in worlds.values() for seed in seeds]
    shares = np.reshape([result["percent"] for result in study.sweep.run(jobs, "Best knobs")], (len(worlds), -1))
    rows = [[name, format_estimate(share, 1)] for name, share in zip(worlds, shares, strict=True)]
    caption = (
        "ρ acts only through the GP, and the GP sets only power and frequency: EXP3 draws the targets, and never "
        "reads it. Where the best power and frequency are always the peak, there is nothing to forget."
    )
    study.table("Best knobs", Table(["Scenario", "Tasks whose best knob is its peak (%)"], rows, caption))
    methods = paper.methods(paper.FIGURE_4)
    contenders = {name: methods[name] for name in ("tvbo", "bo")} | dict(paper.additions(study, scenario))
    regrets = Regrets(study, "Moving optimum", scenario, contenders, our_setup=True)
    regrets.show("a world of ours in which the best frequency moves, with Figure 4's ρ")
    claim_less(regrets, "tvbo", "bo")


def knobs_at_peak(scenario: Scenario, seed: int) -> Json:
    """The share of tasks whose knob in use is at its peak in the slot's optimum."""
    world, at_peak = scenario.world(seed), []
    for _ in range(scenario.slots):
        world.step()
        peak = world.rule("all-local")
        for device, best in world.rule(scenario.optimum).items():
            knob = "cpu_hz" if best["target"] == "local" else "power_w"
            at_peak.append(np.isclose(best[knob], peak[device][knob], rtol=1e-6, atol=0))
    return {"percent": 100 * float(np.mean(at_peak))}


# Percent less average regret after 200 slots, as the paper reports it.
FIGURE_4_MARGINS = {
    ("tvbo", "bo"): 1.21,
    ("tvbo", "mab"): 8.51,
    ("tvbo", "bco"): 25.72,
    ("contextual-tvbo", "tvbo"): 1.81,
    ("contextual-tvbo", "bo"): 3.0,
}
# The paper gives one set of margins for both of its methods.
FIGURE_5_MARGINS = {"bo": 1.49, "mab": 34.77, "bco": 47.75, "random": 47.89}


def figure_4(study: Study) -> None:
    regrets = _compare(study, "Figure 4", "paper-fig4", paper.FIGURE_4, "two devices, K = 4 and η = 0.2")
    for pair, reported in FIGURE_4_MARGINS.items():
        claim_less(regrets, *pair, reported)
    worst = max((*paper.PROPOSED, "bo", "mab", "bco"), key=lambda name: regrets[name].mean())
    statement = f"Every learner has less regret than random, even the worst ({_credited(worst)})"
    saved = saving(regrets[worst], regrets["random"])
    study.claim("Figure 4", statement, saved, "%", above=0, our_setup=worst in OUR_BASELINES)


def figure_5(study: Study) -> None:
    regrets = _compare(study, "Figure 5", "paper-fig5", paper.FIGURE_5, "two devices, K = 9 and η = 0.02")
    for proposed in paper.PROPOSED:
        for baseline, reported in FIGURE_5_MARGINS.items():
            claim_less(regrets, proposed, baseline, reported)


def figure_6(study: Study) -> None:
    title = "five devices, K = 5.67 and η = 0.2, at distances that each seed draws from 10 to 30 m"
    regrets = _compare(study, "Figure 6", "paper-fig6", paper.FIGURE_6, title, our_setup=True)
    best = regrets.least(paper.BASELINES)
    for proposed in paper.PROPOSED:
        statement = f"{proposed} has less regret than the best baseline ({_credited(best)})"
        study.claim("Figure 6", statement, saving(regrets[proposed], regrets[best]), "%", above=0, our_setup=True)
    claim_less(regrets, "random", "bco")


def claim_less(regrets: Regrets, ours: str, theirs: str, reported: float | None = None) -> None:
    statement, measured = (
        f"{_credited(ours)} has less regret than {_credited(theirs)}",
        saving(regrets[ours], regrets[theirs]),
    )
    our_setup = regrets.our_setup or ours in OUR_BASELINES or theirs in OUR_BASELINES
    regrets.study.claim(regrets.label, statement, measured, "%", above=0, reported=reported, our_setup=our_setup)


def _credited(name: str) -> str:
    return f"our implementation of {name}" if name in OUR_BASELINES else name


def _compare(
    study: Study, label: str, name: str, kernel: paper.Kernel, title: str, *, our_setup: bool = False
) -> Regrets:
    scenario = paper.setting(study, name)
    contenders = {**paper.methods(kernel), **paper.additions(study, scenario)}
    regrets = Regrets(study, label, scenario, contenders, our_setup=our_setup)
    regrets.show(title)
    return regrets


# How widely each method tries its knobs, turned down from the paper's setting or our default.
LESS_EXPLORATION: dict[str, Json] = {
    "tvbo": {"exploration": 0.5},
    "contextual-tvbo": {"exploration": 0.5},
    "bo": {"exploration": 0.5},
    "mab": {"levels": 2},
    "bco": {"radius": 0.075},
}
FIRST_TUNING_SEED = 2**32  # beyond any seed that is scored


def equal_tuning(study: Study) -> None:
    scenario, seeds = paper.setting(study, "paper-fig4"), study.seeds(quick=3, full=paper.REPETITIONS)
    grids = {name: _grid(settings) for name, settings in paper.methods(paper.FIGURE_4).items() if name != "random"}
    contenders = {f"{name}, {label}": settings for name, grid in grids.items() for label, settings in grid.items()}
    tuning_seeds = range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + 1 + len(seeds) // 5)
    tried = Regrets(study, "Tuning", scenario, contenders, tuning_seeds)
    best = {name: tried.least([f"{name}, {label}" for label in grid]) for name, grid in grids.items()}
    rows = [[label, format_estimate(tried[label]), "chosen" * (label in best.values())] for label in contenders]
    caption = (
        f"Tuning for Figure 4: four settings for each learner, on other seeds than those scored: {len(tuning_seeds)}."
    )
    study.table("Tuning", Table(["Setting", "Average regret", ""], rows, caption))
    chosen = {name: contenders[label] for name, label in best.items()}
    regrets = Regrets(study, "Figure 4 tuned", scenario, chosen, our_setup=True)
    regrets.show("each learner at its best setting")
    for pair, reported in FIGURE_4_MARGINS.items():
        claim_less(regrets, *pair, reported)


def _grid(settings: Json) -> dict[str, Json]:
    """The paper's EXP3 or our default one, with the knobs explored as usual or less."""
    unit_free = {key: value for key, value in settings.items() if key not in paper.PAPER_EXP3}
    change = LESS_EXPLORATION[settings["kind"]]
    [(option, value)] = change.items()
    grid = {"paper's EXP3": settings, "default EXP3": unit_free}
    return grid | {f"{label}, {option} = {value:g}": each | change for label, each in grid.items()}


# The paper gives neither distances nor kernel settings for these figures. Both follow its Figure 4.
TWO_DEVICES = {"devices.count": 2, "radio.rician_factor": 4, "radio.span_m": [13, 20]}


def figure_7(study: Study) -> None:
    counts = study.size([2, 4, 8], [1, 2, 4, 6, 8])
    points = {n: paper.setting(study, "paper-fig6", TWO_DEVICES | {"stations.count": n}) for n in counts}
    costs = _sweep(study, "Figure 7", "two devices, 13 to 20 m from each station", "Stations", points)
    together = np.mean([costs[name] for name in paper.PROPOSED + paper.BASELINES], axis=0)
    statement = f"The six methods' mean cost falls from {counts[0]} to {counts[-1]} stations"
    study.claim("Figure 7", statement, saving(together[:, -1], together[:, 0]), "%", above=0, our_setup=True)


def figure_8(study: Study) -> None:
    city = TWO_DEVICES | {"radio.model": "urban"} | study.data("sites", "users")
    megabytes = study.size([0.5, 1.25, 2], [0.25, 0.5, 1.25, 2, 3])
    points = {size: paper.setting(study, "paper-fig6", city | {"devices.bits": 8e6 * size}) for size in megabytes}
    notes = " ".join(next(iter(points.values())).notes())
    study.text(
        f"Figure 8. {notes} The paper does not name its sites, so each seed draws two neighbouring stations and "
        "two devices near them. Its path loss was made for 20 m, so the 3GPP urban model stands in."
    )
    where = "real" if study.data("sites") else "generated"
    _sweep(study, "Figure 8", f"two devices and two stations, at {where} sites", "Mean input size (MB)", points)


def _sweep(study: Study, label: str, title: str, x_title: str, points: dict[float, Scenario]) -> dict[str, Floats]:
    """Shows and judges each method's mean cost per slot, and returns it as (seeds, points)."""
    first = next(iter(points.values()))
    contenders = {**paper.methods(paper.FIGURE_4), **paper.additions(study, first), first.reference: first.reference}
    seeds = study.seeds(quick=2, full=paper.REPETITIONS)
    entries = {(name, x): (scenario, given) for x, scenario in points.items() for name, given in contenders.items()}
    runs = study.sweep.play(entries, seeds, label)
    costs = {
        name: np.array([[run.figures["cost"].mean() for run in runs[name, x]] for x in points]).T for name in contenders
    }
    lines = [paper.line(first, name, list(points), each) for name, each in costs.items()]
    study.chart(f"{label}: {title}", lines, x_title, "Energy-delay cost per slot")
    rows = [[name, *map(format_estimate, each.T)] for name, each in costs.items()]
    caption = f"{label}: cost per slot by {x_title[0].lower()}{x_title[1:]}, {title}, on {len(seeds)} seeds."
    study.table(f"{label} summary", Table(["Method", *(f"{x:g}" for x in points)], rows, caption))
    by_seed = ((name, x, run.seed, run.figures["cost"].mean()) for (name, x), each in runs.items() for run in each)
    study.sheet(f"{label} runs", ["method", x_title, "seed", "cost_per_slot"], by_seed)
    best = min(paper.BASELINES, key=lambda name: costs[name].mean())
    for proposed in paper.PROPOSED:
        statement = f"{proposed} costs less than the best baseline ({_credited(best)}), over all points"
        saved = saving(costs[proposed].mean(axis=1), costs[best].mean(axis=1))
        study.claim(label, statement, saved, "%", above=0, our_setup=True)
    return costs


FIGURES = {
    2: [figure_2, forgetting],
    3: [figure_3],
    4: [figure_4, equal_tuning],
    5: [figure_5],
    6: [figure_6],
    7: [figure_7],
    8: [figure_8],
}


def run(study: Study) -> None:
    paper.check_controllers(study)
    study.text(
        "The paper's methods run with its parameters: every slot kept, the raw cost as EXP3's loss, and the γ of its "
        "Lemma 1. Regret is against the optimum that knows each slot's fading. Each decision is charged its mean "
        "cost over that slot's fading, so that one deep fade cannot decide a comparison; the CSV files also give "
        "the regret as it fell. The fixed rule all-local runs every task on its own device at peak frequency. "
        "The paper gives no steps for bco and mab, so margins over them are margins over our implementations."
    )
    for figure in sorted(set(study.choices.figures) or FIGURES):
        for experiment in FIGURES[figure]:
            experiment(study)
