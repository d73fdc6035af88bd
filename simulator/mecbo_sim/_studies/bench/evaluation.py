"""How near `mecbo evaluate` comes, from a log alone, to what the default then really costs on the same seed."""

import csv
import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from mecbo import Answer, Learner, evaluate
from mecbo.hosting import read_problem
from mecbo.typing import Json
from mecbo_sim._runs.contenders import Peer
from mecbo_sim._runs.jobs import Job
from mecbo_sim._runs.loop import play
from mecbo_sim._runs.summary import Table, format_estimate, format_number
from mecbo_sim._studies.bench.holdout import share_of
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.base import Scenario, stream
from mecbo_sim._worlds.catalog import load_scenario
from mecbo_sim._worlds.tasks.families import draw

SLOTS, TASKS = 200, 800
CELLS = ("battery", "queues", "sweet-spots", "unlike-devices")
FAMILIES = ("queues", "sharing", "prices", "faults", "sweet-spots", "uplinks")
_FOR_DEFAULT_ONLY = ("budgets", "guardrail", "switch_cost")


def run(study: Study) -> None:
    rows, covered = [], []
    for title, worlds in _groups(study):
        results = study.sweep.run([Job(against_truth, *world) for world in worlds], title)
        stated = [[each[key] for key in ("truth", "cost", "low", "high")] for each in results if each["supported"]]
        truth, cost, low, high = np.reshape(stated, (-1, 4)).T
        covered += (inside := (low <= truth) & (truth <= high)).tolist()
        errors, widths = 100 * (cost - truth) / np.abs(truth), 100 * (high - low) / np.abs(truth)
        figures = [format_number(np.median(np.abs(errors)), 1), format_estimate(errors, 1)] if stated else ["-", "-"]
        width = format_number(np.median(widths), 1) if stated else "-"
        rows.append([title, str(len(results)), str(len(stated)), str(inside.sum()), *figures, width])
    caption = "Errors and widths are shares of the true cost. Bias is the mean error; the others are medians."
    headings = ["Log", "Logs", "With a figure", "Covered", "Error (%)", "Bias (%)", "Width (%)"]
    study.table("evaluate", Table(headings, rows, caption))
    study.target("evaluate", "Intervals that hold the default's true cost", share_of(covered), "%", at_least=95)


def against_truth(scenario: Scenario, seed: int, policy: str, controller: str | None = None) -> Json:
    loggers: list[_Logger] = []

    def build(problem: Json, seed: int) -> _Logger:
        loggers.append(_Logger(problem, policy, seed))
        return loggers[0]

    play(scenario, Peer(policy, build), seed)
    estimate = evaluate(scenario.world(seed).problem, loggers[0].log(scenario.slots), controller, seed=seed)
    if not estimate["supported"]:
        return estimate
    return estimate | {"truth": play(scenario, controller and {"kind": controller}, seed).figures["measured"].mean()}


class _Logger(Learner):
    """Plays a policy and writes the log that its operator would have. A load balancer's knobs are drawn at random."""

    def __init__(self, problem: Json, policy: str, seed: int) -> None:
        super().__init__(
            {key: part for key, part in problem.items() if key not in _FOR_DEFAULT_ONLY}, policy, seed=seed
        )
        self._definition: Any = read_problem(problem)
        self._rng, self._rows, self._contexts = (
            stream(seed, "logged knobs"),
            list[tuple[int, Json]](),
            dict[int, Json](),
        )

    def suggest(self, context: Json | None = None, *, slot: int | None = None) -> Answer:
        answer, space = super().suggest(context), self._definition.space
        self._contexts[answer.slot] = context or {}
        if self._definition.kind == "tasks":
            target, setting = space.target_index[answer.decision["target"]], self._rng.integers(space.sizes)
            if space.permitted(setting[None])[target, 0]:
                answer.decision = space.decision(target, setting)
        return answer

    def observe(self, answer: Answer, *, failed: bool = False, **feedback: Any) -> None:
        super().observe(answer, **feedback)
        context, decision = self._contexts.pop(answer.slot), answer.decision
        if self._definition.kind == "tasks":
            row: Json = {key: context[key] for key in ("device", "size", "work") if key in context}
            row |= {"time": context["time_s"], "target": decision["target"], "outcome": feedback["outcome"]}
            self._rows.append((answer.slot, row | decision["knobs"] | feedback.get("metrics", {})))
            return
        for name, action in decision.items():
            sizes = {key: value for key, value in context["devices"][name].items() if key in ("bits", "cycles")}
            row = {"slot": answer.slot, "device": name, **action, **sizes, **feedback["devices"][name]}
            self._rows.append((answer.slot, row))

    def log(self, slots: int) -> bytes:
        rows = [row for slot, row in sorted(self._rows, key=lambda each: each[0]) if slot < slots]
        writer = csv.DictWriter(text := io.StringIO(), list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)
        return text.getvalue().encode()


def _groups(study: Study) -> Iterator[tuple[str, list[tuple[Scenario, int, str]]]]:
    seeds, settings = (
        study.seeds(quick=1, full=3),
        {"slots": study.slots(SLOTS), "measurement.report": ["sizes", "cost"]},
    )
    for policy, title in (("mab", "Slots under mab"), ("random", "Slots with fixed knobs")):
        yield title, [(load_scenario(name, settings), seed, policy) for name in CELLS for seed in seeds]
    for policy in ("least-outstanding", "random"):
        title = f"Tasks under {policy}"
        yield title, [(draw(name, seed, study.slots(TASKS)), seed, policy) for name in FAMILIES for seed in seeds]
