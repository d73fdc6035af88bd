"""The figures that the three papers on flow networks share."""

from collections.abc import Callable, Sequence

import numpy as np

from mecbo.typing import Floats
from mecbo_sim._claims import Measured, ratio, saving
from mecbo_sim._contenders import Contender
from mecbo_sim._report import Line, Table, estimate, format_estimate
from mecbo_sim._results import series
from mecbo_sim._study import Study
from mecbo_sim._world import Scenario

Field = dict[str, Contender | str]


class Flows:
    """Contenders on one scenario and the same seeds. Series are (seeds, slots), and summaries have a value a seed."""

    def __init__(self, study: Study, scenario: Scenario, field: Field, seeds: Sequence[int]) -> None:
        self.study, self.scenario = study, scenario
        self._runs = study.sweep.play({name: (scenario, each) for name, each in field.items()}, seeds, scenario.name)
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
