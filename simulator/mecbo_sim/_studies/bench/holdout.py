"""How often a holdout's interval holds the true saving, which paired runs give, and how far the saving is off."""

from collections.abc import Iterator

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
RULES = ("least-outstanding", "round-robin")  # one heeds load, and the other overloads slow targets
STRONGEST = "strongest-signal"


def run(study: Study) -> None:
    rows, covered = [], []
    for title, worlds, baseline in _groups(study):
        ours = study.sweep.run([Job(controller_alone, *world) for world in worlds], title)
        theirs = study.sweep.run([Job(with_baseline, *world, baseline) for world in worlds], f"{title}, {baseline}")
        stated = [
            [true_saving(alone, told), told["saving"], told["low"], told["high"]]
            for alone, told in zip(ours, theirs, strict=True)
            if told["low"] is not None
        ]
        truth, saving, low, high = 100 * np.reshape(stated, (-1, 4)).T
        covered += (inside := (low <= truth) & (truth <= high)).tolist()
        rows.append(
            [
                title,
                baseline,
                str(len(worlds)),
                f"{inside.sum()} of {len(inside)}",
                str((low > 0).sum()),
                *(format_number(np.median(each), 1) if stated else "-" for each in (truth, high - low)),
                format_estimate(saving - truth, 1) if stated else "-",
            ]
        )
    caption = (
        "The default controller with a tenth held out. The true saving compares two more runs on the same seed: the "
        "controller alone, and the baseline alone. Savings and widths are medians. Bias is the mean error, in points."
    )
    headings = ["Worlds", "Baseline", "Runs", "Covered", "Above zero", "True saving (%)", "Width (points)"]
    study.table("holdout", Table([*headings, "Bias (points)"], rows, caption, text_columns=2))
    study.target("holdout", "Intervals that hold the true saving", share_of(covered), "%", at_least=95)


def share_of(successes: list[bool]) -> Measured:
    share = float(np.mean(successes)) if successes else np.nan
    return Measured(100 * share, 196 * np.sqrt(share * (1 - share) / max(len(successes), 1)), len(successes))


def controller_alone(scenario: Scenario, seed: int, controller: str | None = None) -> Json:
    return {"cost": play(scenario, controller and {"kind": controller}, seed).figures["measured"].mean()}


def with_baseline(scenario: Scenario, seed: int, rule: str, controller: str | None = None) -> Json:
    """What the holdout tells, and the `cost` of its baseline alone. For slots that is the rule's first decision."""
    world = scenario.world(seed)
    world.step()
    holdout = {"holdout": {"baseline": rule if world.problem["kind"] == "tasks" else world.rule(rule)}}
    learners: list[Learner] = []

    def paused(problem: Json, seed: int) -> Learner:
        bare = {key: part for key, part in problem.items() if key != "budgets"}
        learner = Learner(bare | holdout, "random", seed=seed)  # any controller will do, and a rule costs least
        learner.control("pause")
        return learner

    def held_out(problem: Json, seed: int) -> Learner:
        learners.append(Learner(problem | holdout, controller, seed=seed))
        return learners[0]

    play(scenario, Peer("holdout", held_out), seed)
    told = learners[0].status()["holdout"]
    cost = play(scenario, Peer("baseline", paused), seed).figures["measured"].mean()
    return {"cost": cost} | {key: told[key] for key in ("saving", "low", "high")}


def true_saving(controller: Json, baseline: Json) -> float:
    return (baseline["cost"] - controller["cost"]) / abs(baseline["cost"])


def _groups(study: Study) -> Iterator[tuple[str, list[tuple[Scenario, int]], str]]:
    seeds = study.seeds(quick=1, full=10)
    for title, names in CELLS.items():
        scenarios = [load_scenario(name, {"slots": study.slots(SLOTS)}) for name in names]
        yield title, [(scenario, seed) for scenario in scenarios for seed in seeds], STRONGEST
    for rule in RULES:
        for title, families in FAMILIES.items():
            yield title, [(draw(name, seed, study.slots(TASKS)), seed) for name in families for seed in seeds], rule
