"""What is reported of a trial's requests."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mecbo.typing import Floats
from mecbo_sim._runs.summary import MISSING, Line, Table, format_number
from mecbo_sim._studies.testbed.plan import LOST_AFTER_S, Plan
from mecbo_sim._studies.testbed.trial import Result

STARVED_MS = 10.0
_CHART_POINTS = 40


class Delays(NamedTuple):
    mean_s: float
    median_s: float
    p99_s: float
    lost: int


def column(result: Result, field: str) -> Floats:
    return np.array([getattr(request, field) for request in result.requests], float)


def delays(result: Result) -> Delays:
    delay_s, lost = column(result, "delay_s"), sum(not request.worker for request in result.requests)
    return Delays(float(delay_s.mean()), float(np.median(delay_s)), float(np.quantile(delay_s, 0.99)), lost)


def lateness_s(result: Result) -> float:
    """The 99th percentile of how long after its time a request left the generator."""
    return float(np.quantile(column(result, "late_s"), 0.99))


def share_within(result: Result, limit_s: float) -> float:
    return float(np.mean(column(result, "delay_s") <= limit_s))


def describe(plan: Plan) -> str:
    workers = ", ".join(
        f"{each.name} {1000 * each.task_s:g} ms" + (f" in each of {each.slots} slots" if each.slots > 1 else "")
        for each in sorted(plan.workers, key=lambda each: (each.task_s, each.name))
    )
    faults = ", ".join(f"{each.worker} {each.kind} at {each.start_s:.0f} to {each.end_s:.0f} s" for each in plan.faults)
    stream = f"{plan.arrivals_s.size} requests in {plan.seconds:g} s. Workers: {workers}."
    return f"{stream} Faults: {faults}." if faults else stream


def delay_table(results: Mapping[str, Result]) -> Table:
    rows = []
    for name, result in results.items():
        *times_s, lost = delays(result)
        counts = (str(result.counts.get(kind, MISSING)) for kind in ("fallbacks", "dropped"))
        rows.append([name, *(format_number(1000 * each) for each in times_s), str(lost), *counts])
    headings = ["Contender", "Mean (ms)", "Median (ms)", "99th (ms)", "Lost", "By local rule", "Feedback dropped"]
    caption = f"Delays include retries, and mecbo's calls and learning. A lost request counts as {LOST_AFTER_S:g} s."
    return Table(headings, rows, caption)


def picture_table(results: Mapping[str, Result], limit_s: float) -> Table:
    rows = []
    for name, result in results.items():
        shown = (
            100 * share_within(result, limit_s),
            np.nan_to_num(column(result, "psnr_db")).mean(),
            column(result, "resolution").mean(),
            1000 * delays(result).mean_s,
        )
        rows.append([name, *(format_number(each, 1) for each in shown), str(delays(result).lost)])
    headings = ["Contender", f"Within {limit_s:g} s (%)", "PSNR (dB)", "Resolution (%)", "Mean delay (ms)", "Lost"]
    return Table(headings, rows, "PSNR says how much of the original picture was sent. A lost request counts as 0 dB.")


def machine_table(plan: Plan, results: Mapping[str, Result]) -> Table:
    rows = []
    for name, result in results.items():
        shown = (
            1000 * column(result, "late_s").mean(),
            1000 * lateness_s(result),
            100 * result.generator_cpu_s / plan.seconds,
            100 * column(result, "worker_cpu_s").sum() / plan.seconds,
            100 * column(result, "overran").mean(),
        )
        rows.append([name, *(format_number(each, 1) for each in shown)])
    headings = ["Late, mean (ms)", "Late, 99th (ms)", "Generator (% of a core)", "Work (% of a core)", "Overruns (%)"]
    starved = [name for name, result in results.items() if 1000 * lateness_s(result) > STARVED_MS]
    verdict = (
        f"STARVED: the generator of {', '.join(starved)}. Do not trust this run; try an idle machine, or --at-once 1."
        if starved
        else "No generator was starved."
    )
    caption = "Late: how long after its time a request left. Overruns: tasks that got less CPU than their quota."
    return Table(["Contender", *headings], rows, f"{caption} {verdict}")


def length_row(plan: Plan, results: Mapping[str, Result]) -> list[str]:
    """The fastest worker's task, the rate, each contender's mean delay, and the most that a generator was late."""
    fastest_s, rate = min(each.task_s for each in plan.workers), plan.arrivals_s.size / plan.seconds
    times_s = [*(delays(result).mean_s for result in results.values()), max(map(lateness_s, results.values()))]
    return [f"{1000 * fastest_s:g}", f"{rate:.0f}", *(format_number(1000 * each) for each in times_s)]


def over_time(plan: Plan, results: Mapping[str, Result], field: str, scale: float = 1) -> list[Line]:
    """The mean of a field, by when the requests were due."""
    edges = np.linspace(0, plan.seconds, _CHART_POINTS + 1)
    counts = np.histogram(plan.arrivals_s, edges)[0]
    middles, used = (edges[:-1] + edges[1:]) / 2, counts > 0
    sums = {
        name: np.histogram(plan.arrivals_s, edges, weights=column(each, field))[0] for name, each in results.items()
    }
    return [Line(name, middles[used], scale * each[used] / counts[used]) for name, each in sums.items()]
