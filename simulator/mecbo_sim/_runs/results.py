"""What a race comes to: its table, its verdict and its charts."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from mecbo.typing import Floats
from mecbo_sim._runs.loop import Run
from mecbo_sim._runs.summary import Chart, Heading, Line, Part, Table, estimate, format_estimate, format_number
from mecbo_sim._worlds.base import Metric, Scenario

# With fewer, the 95 % bands are so wide that they hide the lines.
SEEDS_FOR_BANDS = 5
# Below this share of its column's scale, a figure is a solver's rounding, and is shown as zero.
ROUNDING = 1e-6


def series(runs: Sequence[Run], key: str = "cost") -> Floats:
    """A figure as (seeds, slots)."""
    return np.array([run.figures[key] for run in runs])


def excess(runs: Sequence[Run], references: Sequence[Run], *, late: bool = False) -> Floats:
    """Percent over the reference's run, for each seed."""
    return np.array([run.excess(reference, late=late) for run, reference in zip(runs, references, strict=True)])


class Results:
    """Runs of equal length, with every contender, the reference and the optimum on the same seeds in one order."""

    def __init__(self, scenario: Scenario, runs: Iterable[Run]) -> None:
        self.scenario = scenario
        self.runs: dict[str, list[Run]] = {}
        for run in runs:
            self.runs.setdefault(run.name, []).append(run)
        self.seeds, self.slots = self.series(scenario.reference, "cost").shape
        references = {scenario.reference, scenario.optimum, *scenario.extra_references}
        self.rivals = [name for name in self.runs if name not in references]
        """All but the references, which know too much to take part."""

    def series(self, name: str, key: str) -> Floats:
        return series(self.runs[name], key)

    def excess(self, name: str, *, late: bool = False) -> Floats:
        return excess(self.runs[name], self.runs[self.scenario.reference], late=late)

    def regret(self, name: str) -> Floats:
        """Each slot's cost above the optimum's, as (seeds, slots)."""
        key = self.scenario.regret_metric
        return self.series(name, key) - self.series(self.scenario.optimum, key)

    def table(self) -> Table:
        scenario = self.scenario
        headings = ["Decided by", "Excess (%)", "Late excess (%)", *(metric.heading for metric in scenario.metrics)]
        rows = []
        for name in self.runs:
            row = [
                format_estimate(self.excess(name, late=late), 1) if self._scored(name) else "-"
                for late in (False, True)
            ]
            row += [format_number(self._summary(name, metric)) for metric in scenario.metrics]
            row.append(format_number(self._denoised(self.regret(name).mean(), scenario.regret_metric)))
            is_rule = name in scenario.rules
            row.append("-" if is_rule else format_number(1e3 * self.series(name, "seconds").mean()))
            rows.append([name, *row])
        seeds = f"{self.seeds} seeds, with 95 % intervals" if self.seeds > 1 else "one seed"
        caption = (
            f"{self.slots} slots on {seeds}. Excess is {scenario.metrics[0].label.lower()} above that of "
            f"{scenario.reference}, and late is the run's second half. Regret is against {scenario.optimum}. "
            "Costs and times are per slot."
        )
        return Table([*headings, "Regret", "Time (ms)"], rows, caption)

    def overruns(self, name: str) -> list[str]:
        """Each budget that it broke on any seed, in words."""
        found = []
        for metric in self.scenario.metrics:
            if metric.limit is not None:
                over = 100 * (self._by_seed(name, metric) / metric.limit - 1)
                if broken := np.count_nonzero(over > ROUNDING):
                    amount = f"{format_number(np.nanmax(over))} % over {metric.label.lower().removesuffix(' used')}"
                    found.append(f"up to {amount}, on {broken} of {self.seeds} seeds" if self.seeds > 1 else amount)
        return found

    def verdict(self) -> str:
        """Who paid least, and by how much. Of the simple rules, only the best is compared with."""
        costs = {name: self.series(name, "cost").mean(axis=1) for name in self.rivals}
        ranked = sorted(costs, key=lambda name: costs[name].mean())
        if len(ranked) < 2:
            return ""
        cheapest, simple = ranked[0], [name for name in ranked if name in self.scenario.simple_rules]
        others = [name for name in ranked[1:] if name not in simple[1:]] or ranked[1:]
        margins = []
        for name in others:
            saved, margin = estimate(costs[name] - costs[cheapest])
            share = 100 * saved / abs(costs[name].mean()) if saved else 0.0
            role = " (the best simple rule)" if len(simple) > 1 and name == simple[0] else ""
            unsure = " (within the spread between seeds)" if margin > saved else ""
            margins.append(f"{share:.1f} % less than {name}{role}{unsure}")
        listed = " and ".join(filter(None, [", ".join(margins[:-1]), margins[-1]]))
        caveats = "".join(f" {name} was {' and '.join(over)}." for name in ranked if (over := self.overruns(name)))
        debt = next((metric for metric in self.scenario.metrics if metric.key == self.scenario.debt_metric), None)
        if debt is not None:
            owed = ", ".join(f"{name} {format_number(self._summary(name, debt))}" for name in (cheapest, *others))
            return f"{cheapest} cost least: {listed}. {debt.heading}: {owed}.{caveats}"
        if self.overruns(cheapest):
            return f"{cheapest} cost least, but broke a budget: {listed}.{caveats}"
        return f"{cheapest} won: it cost {listed}, exploration included.{caveats}"

    def sheet(self) -> tuple[list[str], Iterator[list[object]]]:
        """A header, and a row for every slot of every run."""
        keys = [*(metric.key for metric in self.scenario.metrics), "predicted", "low", "high", "seconds"]
        rows = (
            [name, run.seed, slot, *figures]
            for name, runs in self.runs.items()
            for run, regret in zip(runs, self.regret(name), strict=True)
            for slot, figures in enumerate(np.column_stack([regret, *(run.figures[key] for key in keys)]).tolist())
        )
        return ["decided_by", "seed", "slot", "regret", *keys], rows

    def parts(self) -> Iterator[Part]:
        """The contents of its page."""
        scenario = self.scenario
        yield from filter(None, [scenario.description, *scenario.notes(), self.verdict()])
        yield self.table()
        window = max(1, self.slots // 20)
        for metric in scenario.metrics:
            if metric.summary == "p99":
                continue
            smooth = metric.summary == "mean" and window > 1
            shown = [name for name in self.runs if metric.key != "cost" or self._scored(name)]
            curves = {name: _moving_mean(self.series(name, metric.key), window if smooth else 1) for name in shown}
            title = f"{metric.label}, mean of the last {window} slots" if smooth else metric.label
            yield Chart(title, self._lines(curves), "Slot", metric.heading)
            if metric.key == "cost" and self.rivals:
                regrets = {name: _moving_mean(self.regret(name), self.slots) for name in self.rivals}
                yield Chart("Average regret so far", self._lines(regrets), "Slot", "Regret (cost per slot)")
        yield Heading("The rules")
        yield Table(["Rule", "What it does"], [item for item in scenario.rules.items() if item[0] in self.runs], "", 2)

    def _scored(self, name: str) -> bool:
        """An optimum that gambles on what really happens has no meaningful score in expectation."""
        scenario = self.scenario
        return name != scenario.optimum or scenario.regret_metric == "cost"

    def _by_seed(self, name: str, metric: Metric) -> Floats:
        values = self.series(name, metric.key)
        return values[:, -1] if metric.summary == "last" else _moving_mean(values, self.slots)[:, -1]

    def _summary(self, name: str, metric: Metric) -> float:
        values = self.series(name, metric.key)
        values = values[:, -1] if metric.summary == "last" else values[np.isfinite(values)]
        if metric.summary == "p99":
            return float(np.percentile(values, 99))
        if metric.key == "cost":
            return float(values.mean()) if values.size and self._scored(name) else np.nan
        return self._denoised(values.mean(), metric.key) if values.size else np.nan

    def _denoised(self, value: float, key: str) -> float:
        """The scale is the metric's largest median, which no one wild slot can move."""
        scale = max(np.median(np.abs(np.nan_to_num(self.series(name, key)))) for name in self.runs)
        if key in ("backlog", "fit"):  # the scale of these may itself be rounding, where nobody owes anything
            scale = max(scale, 1e-3)
        return 0.0 if abs(value) < ROUNDING * scale else float(value)

    def _lines(self, curves: dict[str, Floats]) -> list[Line]:
        slots = np.arange(self.slots)
        lines = [Line(name, slots, *estimate(curve), name not in self.rivals) for name, curve in curves.items()]
        return lines if self.seeds >= SEEDS_FOR_BANDS else [line._replace(margin=None) for line in lines]


def _moving_mean(values: Floats, window: int) -> Floats:
    """The mean of up to `window` latest slots, passing over those with no value."""
    known = np.isfinite(values)
    sums = np.cumsum([np.where(known, values, 0), known], axis=-1)
    sums[..., window:] = sums[..., window:] - sums[..., :-window]
    with np.errstate(invalid="ignore"):
        return sums[0] / sums[1]
