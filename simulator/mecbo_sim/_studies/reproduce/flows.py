"""What the three papers on flow networks share: their figures, and equal tuning of each learner's steps."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mecbo.typing import Floats
from mecbo_sim._runs.contenders import Contender, unchecked
from mecbo_sim._runs.loop import Run
from mecbo_sim._runs.results import series
from mecbo_sim._runs.summary import Line, Measured, Table, estimate, format_estimate, ratio, saving
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.base import Scenario, stream

Contenders = dict[str, Contender | str]
_TRADED = "backlog", "cost"


class Flows:
    """Contenders on one scenario and the same seeds. Series are (seeds, slots), and summaries have a value a seed."""

    def __init__(self, study: Study, scenario: Scenario, contenders: Contenders, seeds: Sequence[int]) -> None:
        self.study, self.scenario = study, scenario
        self._runs = study.sweep.play(
            {name: (scenario, each) for name, each in contenders.items()}, seeds, scenario.name
        )
        self._seeds = len(seeds)

    def series(self, name: str, key: str) -> Floats:
        return series(self._runs[name], key)

    def mean(self, name: str, key: str = "cost", *, late: bool = False) -> Floats:
        return self.series(name, key)[:, self.scenario.slots // 2 if late else 0 :].mean(axis=1)

    def average_cost(self, name: str) -> Floats:
        return self.series(name, "cost").cumsum(axis=1) / np.arange(1, self.scenario.slots + 1)

    def regret(self, name: str) -> Floats:
        return (self.series(name, "cost") - self.series("per-slot", "cost")).cumsum(axis=1)

    def fit(self, name: str) -> Floats:
        return self.series(name, "fit")

    def backlog(self, name: str) -> Floats:
        return self.series(name, "backlog")

    def cheapest(self, *names: str) -> str:
        return min(names, key=lambda name: self.mean(name).mean())

    def saving(self, ours: str, theirs: str, *, late: bool = False) -> Measured:
        return saving(self.mean(ours, late=late), self.mean(theirs, late=late))

    def fit_ratio(self, ours: str, theirs: str) -> Measured:
        """Of the fits' means over the run, since a fit that swings says little in any one slot."""
        return ratio(self.mean(ours, "fit"), self.mean(theirs, "fit"))

    def claim(self, where: str, statement: str, measured: Measured, unit: str, **expected: float) -> None:
        """Each of these papers leaves steps or constants open."""
        self.study.claim(where, statement, measured, unit, our_setup=True, **expected)

    def trade_off(self, title: str, curves: Mapping[str, Sequence[str]], *, late: bool = False) -> None:
        """Cost against backlog. Each curve runs through the contenders that it names."""
        lines = []
        for learner, names in curves.items():
            backlog, cost = (np.array([self.mean(name, key, late=late) for name in names]).T for key in _TRADED)
            order = np.argsort(backlog.mean(axis=0))
            lines.append(Line(learner, backlog.mean(axis=0)[order], *estimate(cost[:, order])))
        self.study.chart(title, lines, "Backlog (slots)", "Cost per slot")

    def chart(self, title: str, curve: Callable[[str], Floats], y_title: str, *, rules: bool = False) -> None:
        slots, known = np.arange(1, self.scenario.slots + 1), self.scenario.rules
        names = [name for name in self._runs if rules or name not in known]
        lines = [Line(name, slots, *estimate(curve(name)), name in known) for name in names]
        self.study.chart(title, lines, "Slot", y_title, log_y=False)

    def table(self, against: str = "per-slot") -> None:
        rows = [
            [
                name,
                format_estimate(self.mean(name), 0),
                *(self.saving(name, against, late=late).times(-1).show() for late in (False, True)),
                format_estimate(self.mean(name, "backlog"), 2),
                format_estimate(self.fit(name)[:, -1], 0),
            ]
            for name in self._runs
        ]
        headings = [self.scenario.name, "Cost", "Excess (%)", "Late excess (%)", "Backlog (slots)", "Dynamic fit"]
        caption = (
            f"{self.scenario.slots} slots on {self._seeds} seeds, with 95 % intervals. "
            f"Excess is over {against}, and late is the second half."
        )
        self.study.table(self.scenario.name, Table(headings, rows, caption))


Steps = dict[str, float]
# The range of each option of one learner. It is searched on a logarithmic scale.
Box = Mapping[str, tuple[float, float]]
# Lower is better. The first number is how far a run passes its limit, and the second is what is minimised.
Score = Callable[[Run], tuple[float, float]]


class Effort(NamedTuple):
    """A Latin hypercube over the box, then smaller and smaller ones around the best point so far."""

    rounds: Sequence[int]
    seed: int

    @classmethod
    def of(cls, study: Study, reported: range) -> "Effort":
        return cls(study.size((6, 3, 3), (12, 8, 6, 6)), max(10**6, reported.stop))


def tune(study: Study, scenario: Scenario, boxes: Mapping[str, Box], effort: Effort, score: Score) -> dict[str, Steps]:
    best: dict[str, tuple[tuple[float, float], Steps]] = {}
    for number, size in enumerate(effort.rounds):
        tried = {
            (kind, index): steps
            for kind, box in boxes.items()
            for index, steps in enumerate(_spread(box, best[kind][1] if best else None, size, number))
        }
        entries = {key: (scenario, unchecked(key[0], **steps)) for key, steps in tried.items()}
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
