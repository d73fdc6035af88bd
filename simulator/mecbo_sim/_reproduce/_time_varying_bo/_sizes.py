"""Figures 7 and 8: the mean cost as stations are added, and as tasks grow."""

import numpy as np

from mecbo.typing import Floats
from mecbo_sim._claims import saving
from mecbo_sim._report import Table, format_estimate
from mecbo_sim._reproduce._time_varying_bo import _setup as paper
from mecbo_sim._study import Study
from mecbo_sim._world import Scenario

# The paper gives neither distances nor kernel settings for these figures. Both follow its Figure 4.
TWO_DEVICES = {"devices.count": 2, "radio.rician_factor": 4, "radio.span_m": [13, 20]}


def figure_7(study: Study) -> None:
    counts = study.size([2, 4, 8], [1, 2, 4, 6, 8])
    points = {n: paper.setting(study, "paper-fig6", TWO_DEVICES | {"stations.count": n}) for n in counts}
    costs = _sweep(study, "Figure 7", "two devices, 13 to 20 m from each station", "Stations", points)
    together = np.mean([costs[name] for name in paper.PROPOSED + paper.BASELINES], axis=0)
    statement = f"The six methods' mean cost falls from {counts[0]} to {counts[-1]} stations"
    study.claim("Figure 7", statement, saving(together[:, -1], together[:, 0]), "%", above=0)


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
    field = {**paper.methods(paper.FIGURE_4), **paper.additions(study, first), first.reference: first.reference}
    seeds = study.seeds(quick=2, full=paper.REPETITIONS)
    entries = {(name, x): (scenario, given) for x, scenario in points.items() for name, given in field.items()}
    runs = study.sweep.play(entries, seeds, label)
    costs = {
        name: np.array([[run.figures["cost"].mean() for run in runs[name, x]] for x in points]).T for name in field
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
        statement = f"{proposed} costs less than the best baseline ({best}), over all points"
        study.claim(label, statement, saving(costs[proposed].mean(axis=1), costs[best].mean(axis=1)), "%", above=0)
    return costs
