"""How often a holdout's interval holds the true saving, which paired runs give, and how far the saving is off."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from mecbo import Learner
from mecbo.typing import Json
from mecbo_sim._runs.contenders import Peer
from mecbo_sim._runs.jobs import Job
from mecbo_sim._runs.loop import play
from mecbo_sim._runs.summary import Measured, Table, format_estimate, format_number
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.base import Scenario
from mecbo_sim._worlds.catalog import load_scenario
from mecbo_sim._worlds.tasks.families import draw

SLOTS, TASKS = 600, 3_000
CELLS = {"Slots, drift": ("commute", "outage", "tariffs"), "Slots, heavy tails": ("bursty", "queues", "deadlines")}
FAMILIES = {
    "Tasks, queues": ("queues", "sharing", "batching", "uplinks"),
    "Tasks, drift and faults": ("faults", "moving", "unseen-traffic"),
    "Tasks, cold starts and rate limits": ("cold-starts", "rate-limits"),
}


def run(study: Study) -> None:
    rows, covered = [], []
    for title, worlds in _groups(study):
        results = study.sweep.run([Job(paired_runs, *world) for world in worlds], title)
        stated = [
            [each[key] for key in ("truth", "saving", "low", "high")] for each in results if each["low"] is not None
        ]
        truth, saving, low, high = 100 * np.reshape(stated, (-1, 4)).T
        covered += (inside := (low <= truth) & (truth <= high)).tolist()
        rows.append(
            [
                title,
                str(len(results)),
                f"{inside.sum()} of {len(inside)}",
                *(format_number(np.median(each), 1) if stated else "-" for each in (truth, high - low)),
                format_estimate(saving - truth, 1) if stated else "-",
            ]
        )
    caption = (
        "The default controller with a tenth held out. The true saving compares two more runs on the same seed: the "
        "controller alone, and the baseline alone. Savings and widths are medians. Bias is the mean error, in points."
    )
    headings = ["Worlds", "Runs", "Covered", "True saving (%)", "Width (points)", "Bias (points)"]
    study.table("holdout", Table(headings, rows, caption))
    study.target("holdout", "Intervals that hold the true saving", share_of(covered), "%", at_least=95)


def share_of(successes: list[bool]) -> Measured:
    share = float(np.mean(successes)) if successes else np.nan
    return Measured(100 * share, 196 * np.sqrt(share * (1 - share) / max(len(successes), 1)), len(successes))


def paired_runs(scenario: Scenario, seed: int, controller: str | None = None) -> Json:
    """The baseline is least-outstanding for tasks, and for slots the strongest signal as it stood in the first."""
    world = scenario.world(seed)
    world.step()
    baseline = "least-outstanding" if world.problem["kind"] == "tasks" else world.rule("strongest-signal")
    learners: list[Learner] = []

    def build(holdout: Json, paused: bool, problem: Json, seed: int) -> Learner:
        if paused:  # any controller will do, and a rule costs least
            problem = {key: part for key, part in problem.items() if key != "budgets"}
        learners.append(Learner(problem | holdout, "random" if paused else controller, seed=seed))
        if paused:
            learners[-1].control("pause")
        return learners[-1]

    holdout = {"holdout": {"baseline": baseline}}
    builds: list[Callable[[Json, int], Learner]] = [
        partial(build, *each) for each in (({}, False), (holdout, True), (holdout, False))
    ]
    alone, of_baseline, _ = (play(scenario, Peer("run", each), seed).figures["measured"].mean() for each in builds)
    told = learners[-1].status()["holdout"]
    return {"truth": (of_baseline - alone) / abs(of_baseline)} | {key: told[key] for key in ("saving", "low", "high")}


def _groups(study: Study) -> Iterator[tuple[str, list[tuple[Scenario, int]]]]:
    seeds = study.seeds(quick=1, full=10)
    for title, names in CELLS.items():
        scenarios = [load_scenario(name, {"slots": study.slots(SLOTS)}) for name in names]
        yield title, [(scenario, seed) for scenario in scenarios for seed in seeds]
    for title, families in FAMILIES.items():
        yield title, [(draw(name, seed, study.slots(TASKS)), seed) for name in families for seed in seeds]
