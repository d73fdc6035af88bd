"""Tunes each learner's steps with the same number of runs, on a seed that is not reported."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mecbo_sim._loop import Run
from mecbo_sim._report import Table
from mecbo_sim._saddle._direct import direct
from mecbo_sim._study import Study
from mecbo_sim._world import Scenario, stream

Steps = dict[str, float]
# The range of each option of one learner. It is searched on a logarithmic scale.
Box = Mapping[str, tuple[float, float]]
# Lower is better. The first number is how far a run passes its limit, and the second is what is minimised.
Score = Callable[[Run], tuple[float, float]]
MOST_BACKLOG = 5  # slots
CHEAPEST = f"the least cost at a mean backlog of up to {MOST_BACKLOG} slots"


class Effort(NamedTuple):
    """A Latin hypercube over the box, then smaller and smaller ones around the best point so far."""

    rounds: Sequence[int]
    seed: int

    @classmethod
    def of(cls, study: Study, reported: range) -> "Effort":
        return cls(study.size((6, 3, 3), (12, 8, 6, 6)), max(10**6, reported.stop))


def cheapest_within_backlog(run: Run) -> tuple[float, float]:
    return max(run.figures["backlog"].mean() - MOST_BACKLOG, 0), run.figures["cost"].mean()


def tune(study: Study, scenario: Scenario, boxes: Mapping[str, Box], effort: Effort, score: Score) -> dict[str, Steps]:
    best: dict[str, tuple[tuple[float, float], Steps]] = {}
    for number, size in enumerate(effort.rounds):
        tried = {
            (kind, index): steps
            for kind, box in boxes.items()
            for index, steps in enumerate(_spread(box, best[kind][1] if best else None, size, number))
        }
        entries = {key: (scenario, direct(key[0], **steps)) for key, steps in tried.items()}
        for key, (run,) in study.sweep.play(entries, [effort.seed], f"Tuning on {scenario.name}").items():
            if key[0] not in best or score(run) < best[key[0]][0]:
                best[key[0]] = score(run), tried[key]
    return {kind: steps for kind, (_, steps) in best.items()}


def steps_table(tuned: Mapping[str, Mapping[str, Steps]], effort: Effort, aim: str) -> Table:
    rows = [
        [scenario, kind, ", ".join(f"{option}={value:g}" for option, value in steps.items())]
        for scenario, learners in tuned.items()
        for kind, steps in learners.items()
    ]
    caption = f"Each learner had {sum(effort.rounds)} runs on seed {effort.seed}, to find {aim}."
    return Table(["Scenario", "Learner", "Tuned steps"], rows, caption, text_columns=3)


def _spread(box: Box, centre: Steps | None, size: int, number: int) -> list[Steps]:
    rng, (low, high) = stream(number, "tuning"), np.log(list(box.values())).T
    if centre:
        middle, reach = np.log(list(centre.values())), (high - low) / 2 ** (number + 1.5)
        low, high = np.maximum(middle - reach, low), np.minimum(middle + reach, high)
    shares = (np.column_stack([rng.permutation(size) for _ in box]) + 0.5) / size
    points = np.exp(low + shares * (high - low))
    return [{option: float(f"{value:.3g}") for option, value in zip(box, point, strict=True)} for point in points]
