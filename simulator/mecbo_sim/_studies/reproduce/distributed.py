"""Figures 3 to 5 of Paternain, Lee, Zavlanos and Ribeiro, on a stand-in for their images."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mecbo.typing import Floats, Json
from mecbo_sim._runs.contenders import Contender, Rule, unchecked
from mecbo_sim._runs.jobs import Job
from mecbo_sim._runs.summary import Line, Table, estimate, format_estimate, mean, ratio
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.catalog import load_scenario
from mecbo_sim._worlds.networks.robots import RobotsScenario, RobotsWorld

KIND = "distributed-saddle-point"
# The paper does not say where the robots' weights start. From these, neighbours begin well beyond its γ.
PAPER = {"classifier.tolerance": 0.001, "classifier.proximity": 10, "classifier.start_spread": 0.5}
ALONE = {"robots.neighbours": 0}
PAPERS, PAPERS_ALONE, TIGHT, TIGHT_ALONE = "paper's values", "paper's values, no links", "tight", "tight, no links"
SETTINGS: dict[str, tuple[Json, Contender]] = {
    PAPERS: (PAPER, unchecked(KIND, primal_step=0.02, dual_step=0.02)),
    PAPERS_ALONE: (PAPER | ALONE, unchecked(KIND, primal_step=0.02, dual_step=0.02)),
    TIGHT: ({}, unchecked(KIND)),
    TIGHT_ALONE: (ALONE, unchecked(KIND)),
    "offline": ({}, Rule("offline")),
}
Series = Callable[[str, str], Floats]


def run(study: Study) -> None:
    seeds, slots = study.seeds(quick=2, full=20), study.slots(400)
    scenarios = {name: load_scenario("robots", {"slots": slots, **changes}) for name, (changes, _) in SETTINGS.items()}
    jobs = {
        (name, seed): Job(robot_run, scenarios[name], SETTINGS[name][1], seed) for seed in seeds for name in SETTINGS
    }
    results = dict(zip(jobs, study.sweep.run(list(jobs.values()), "robots"), strict=True))

    def series(name: str, key: str) -> Floats:
        return np.array([results[name, seed][key] for seed in seeds])

    study.text(
        f"{scenarios[TIGHT].notes()[0]} The paper's values are δ = 0.001, γ = 10 and a step of 0.02. Tight is the "
        "scenario robots with untuned steps: a δ that the stand-in can meet, and a γ that binds."
    )
    headings = ["Setting", "‖x‖₁", "Disagreement", "Network fit", "Accuracy (%)", "Least accuracy (%)"]
    keys = "cost", "disagreement", "network_fit", "accuracy", "least_accuracy"
    rows = [
        [name, *(format_estimate(series(name, key)[:, -1]) for key in keys), format_estimate(_unseen(series, name))]
        for name in SETTINGS
    ]
    caption = f"After {slots} slots, on {len(seeds)} seeds. Unseen is a terrain that a robot has never been on."
    study.table("robots", Table([*headings, "Unseen terrain (%)"], rows, caption))
    time = np.arange(1, slots + 1)
    for title, key, y_title, divisor in (
        ("Figure 3: disagreement", "disagreement", "Mean ‖x_i − x_j‖ over the edges", 1),
        ("Figure 4: network fit", "network_fit", "Largest network fit, per slot", time),
        ("Figure 5: accuracy", "least_accuracy", "Least accuracy of any robot (%)", 1),
    ):
        lines = [Line(name, time, *estimate(series(name, key) / divisor), name == "offline") for name in SETTINGS]
        study.chart(title, lines, "Slot", y_title, log_y=False)
    _claims(study, series)


def _claims(study: Study, series: Series) -> None:
    claim = partial(study.claim, our_setup=True)  # the paper's images are not public
    agreed = series(PAPERS, "beyond") <= 0
    slots = np.where(agreed.any(axis=1), agreed.argmax(axis=1), agreed.shape[1])
    claim("Figure 3", "Slots until all neighbours are within γ", mean(slots), "slots", below=12, reported=6)
    for name in (PAPERS, TIGHT):
        fit, setting = series(name, "network_fit"), f"({name})"
        # A fit that grows linearly doubles with the horizon.
        growth = ratio(fit[:, -1], fit[:, (fit.shape[1] - 1) // 2])
        claim("Figure 4", f"The fit is sublinear: its growth as T doubles {setting}", growth, "times", below=2)
        least = mean(series(name, "least_accuracy")[:, -1])
        claim("Figure 5", f"Every robot is over 70 % accurate {setting}", least, "%", above=70)
        gain = mean(_unseen(series, name) - _unseen(series, f"{name}, no links"))
        claim("Section V", f"Links teach a robot terrain it never saw {setting}", gain, "points", above=0)


def _unseen(series: Series, name: str) -> Floats:
    """For each seed, the mean accuracy of robots on a terrain that they never saw."""
    unseen = series(name, "seen") == 0
    return np.ma.array(series(name, "by_terrain"), mask=~unseen).mean(axis=(1, 2)).filled(np.nan)


def robot_run(scenario: RobotsScenario, contender: Contender, seed: int) -> Json:
    """The world's figures by slot, and three more.

    `beyond` is the largest ‖x_i − x_j‖² − γ over the edges, by slot. `seen` says whether each robot ever saw each
    terrain, and `by_terrain` is its last accuracy there; both are (terrain, robot).
    """
    world, slots = RobotsWorld(scenario, seed), []
    robots = np.arange(scenario.robots.count)
    seen = np.zeros((2, len(robots)), bool)
    with contender.enter(world, seed) as decider:
        for _ in range(scenario.slots):
            world.step()
            answer = decider.suggest(None)
            feedback, figures = world.play(answer.decision)
            decider.observe(answer, **feedback)
            seen[world.ground, robots] = True
            slots.append(figures | {"beyond": world.gaps().max(initial=0) ** 2 - scenario.classifier.proximity})
    by_slot = {key: np.array([figures[key] for figures in slots]) for key in slots[0]}
    return by_slot | {"seen": seen, "by_terrain": world.accuracy()}
