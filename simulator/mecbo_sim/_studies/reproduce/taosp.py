"""Figures 3 to 10 of Chen, Ling, Shen and Giannakis (2018)."""

from math import sqrt

from mecbo_sim._runs.contenders import unchecked
from mecbo_sim._runs.summary import mean, saving
from mecbo_sim._studies.reproduce.flows import (
    CHEAPEST,
    Box,
    Contenders,
    Effort,
    Flows,
    Steps,
    cheapest_within_backlog,
    steps_table,
    tune,
)
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.catalog import load_scenario

SLOTS = 500
BOXES: dict[str, Box] = {
    # δ is of order 1, as in Theorem 1. That leaves TAOSP two steps to tune, as MOSP has.
    "taosp": {"primal_step": (1, 100), "dual_step": (0.003, 1), "offset": (1, 1)},
    "mosp": {"primal_step": (0.003, 1), "dual_step": (0.003, 1)},
    "odg": {"dual_step": (0.003, 1)},
}
# The paper shows MOSP at these α, and gives no μ.
PAPER_MOSP = {f"mosp, α = {share:g}/√T": share / sqrt(SLOTS) for share in (0.5, 1, 5, 10, 20)}
# A fixed μ must be large to keep ODG's backlog down, and then its flows swing. Our default μ adapts, and does better.
DEFAULT_ODG = "odg, untuned"
SMALLEST, *_, LARGEST = PAPER_MOSP


def run(study: Study) -> None:
    seeds = study.seeds(quick=2, full=50)
    effort = Effort.of(study, seeds)
    names = "fog", "fog-attack-2", "fog-attack-3", "fog-max-delay", "fog-switching"
    basic, two, three, worst, switching = (load_scenario(name, {"slots": study.slots(SLOTS)}) for name in names)
    # The paper leaves ODG out under the maximum delay, where it has no closed form.
    gradient_steps = {kind: BOXES[kind] for kind in ("taosp", "mosp")}
    tuned = {
        scenario.name: tune(study, scenario, boxes, effort, cheapest_within_backlog)
        for scenario, boxes in ((basic, BOXES), (worst, gradient_steps), (switching, gradient_steps))
    }
    study.text(
        "The paper tunes every method, and gives only MOSP's α. Here its five α take the tuned μ, TAOSP's θ is 0, "
        "and the attacks, being unforeseen, meet the steps tuned without them. auto is untuned."
    )
    study.table("steps", steps_table(tuned, effort, CHEAPEST))
    contenders: Contenders = {**_contenders(tuned[basic.name]), DEFAULT_ODG: unchecked("odg"), "per-slot": "per-slot"}
    untuned = {f"{kind}, untuned": unchecked(kind) for kind in gradient_steps}
    calm = Flows(study, basic, {**contenders, **untuned, "offline": "offline"}, seeds)
    _basic(study, calm)
    _attacks(study, calm, Flows(study, two, contenders, seeds), Flows(study, three, contenders, seeds))
    for scenario, figure in ((worst, 7), (switching, 9)):
        contenders = {**_contenders(tuned[scenario.name]), "all-local": "all-local"}
        _maximum_delay(study, Flows(study, scenario, contenders, seeds), figure)


def _contenders(tuned: dict[str, Steps]) -> Contenders:
    contenders: Contenders = {kind: unchecked(kind, **steps) for kind, steps in tuned.items()}
    contenders["auto"] = unchecked("auto")
    return contenders | {
        name: unchecked("mosp", **tuned["mosp"] | {"primal_step": step}) for name, step in PAPER_MOSP.items()
    }


def _basic(study: Study, flows: Flows) -> None:
    flows.table()
    flows.chart("Figure 3: dynamic regret", flows.regret, "Dynamic regret (µs)")
    flows.chart("Figure 4: dynamic fit", flows.fit, "Dynamic fit")
    odg = flows.cheapest("odg", DEFAULT_ODG)
    study.claim("Figure 3", "TAOSP costs less than the better ODG", flows.saving("taosp", odg), "%", above=0)
    study.claim("Figure 3", "TAOSP costs less than tuned MOSP", flows.saving("taosp", "mosp"), "%", above=0)
    best = flows.cheapest(*PAPER_MOSP)
    study.claim(
        "Figure 3", "TAOSP costs less than MOSP at each of the paper's α", flows.saving("taosp", best), "%", above=0
    )
    study.claim("Figure 4", "TAOSP's fit, over that ODG's", flows.fit_ratio("taosp", odg), "times", below=1)
    similar = flows.fit_ratio("taosp", LARGEST)
    study.claim("Figure 4", "TAOSP's fit is like MOSP's at the largest α", similar, "times", above=0.5, below=2)


def _attacks(study: Study, calm: Flows, two: Flows, three: Flows) -> None:
    for flows, figure, links in ((two, "Figure 5", "two"), (three, "Figure 6", "three")):
        flows.table()
        flows.chart(f"{figure}: dynamic regret with {links} attacked links", flows.regret, "Dynamic regret (µs)")
        statement = f"With {links} attacked links, TAOSP costs less than tuned MOSP"
        study.claim(figure, statement, flows.saving("taosp", "mosp"), "%", above=0)
    gains = [flows.mean("mosp") - flows.mean("taosp") for flows in (two, three)]
    study.claim("Figure 6", "A third attack widens TAOSP's gain over MOSP", mean(gains[1] - gains[0]), "µs", above=0)
    change = saving(three.mean("taosp", "fit"), calm.mean("taosp", "fit")).times(-1)
    study.claim("Figure 6", "The attacks hardly change TAOSP's fit", change, "%", above=-10, below=10)


def _maximum_delay(study: Study, flows: Flows, figure: int) -> None:
    where = "in clusters that switch" if figure == 9 else "in fixed clusters"
    flows.table(against="all-local")
    flows.chart(f"Figure {figure}: maximum delay {where}", flows.average_cost, "Time-average delay (µs)", rules=True)
    flows.chart(f"Figure {figure + 1}: dynamic fit {where}", flows.fit, "Dynamic fit")
    delay, fit = f"Figure {figure}", f"Figure {figure + 1}"
    study.claim(delay, "TAOSP's maximum delay is below tuned MOSP's", flows.saving("taosp", "mosp"), "%", above=0)
    similar = flows.saving("taosp", SMALLEST)
    study.claim(delay, "TAOSP's maximum delay is like MOSP's at α = 0.5/√T", similar, "%", above=-10, below=10)
    study.claim(fit, "MOSP's fit at that α, over TAOSP's", flows.fit_ratio(SMALLEST, "taosp"), "times", above=1)
