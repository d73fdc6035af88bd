"""The experiments of Chen, Ling and Giannakis (2017), on constants of our own."""

import numpy as np

from mecbo_sim._runs.contenders import unchecked
from mecbo_sim._runs.loop import Run
from mecbo_sim._runs.summary import ratio
from mecbo_sim._studies.reproduce.flows import Box, Contenders, Effort, Flows, Steps, steps_table, tune
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.catalog import load_scenario

BOXES: dict[str, Box] = {
    "mosp": {"primal_step": (0.001, 1), "dual_step": (0.02, 20)},
    "odg": {"dual_step": (0.02, 20)},
}
FACTORS = (1 / 16, 1 / 4, 1 / 2, 1, 2, 4)  # of the tuned μ
HALVED = "odg, μ halved"
MOST_BACKLOG = 5  # slots
CHEAPEST = f"the least cost at a mean backlog of up to {MOST_BACKLOG} slots"


def cheapest_within_backlog(run: Run) -> tuple[float, float]:
    return max(run.figures["backlog"].mean() - MOST_BACKLOG, 0), run.figures["cost"].mean()


def run(study: Study) -> None:
    seeds = study.seeds(quick=2, full=20)
    effort = Effort.of(study, seeds)
    cases = {
        "Case 1": load_scenario("balancing-independent", {"slots": study.slots(500)}),
        "Case 2": load_scenario("balancing-periodic", {"slots": study.slots(500)}),
        "Daily cycles": load_scenario("datacentres", {"slots": study.slots(504), **study.data("arrivals", "prices")}),
    }
    tuned = {each.name: tune(study, each, BOXES, effort, cheapest_within_backlog) for each in cases.values()}
    study.text(
        "Case 1 draws prices and demand independently, and case 2 gives them a period. The constants are ours. "
        "The daily cycles are not in the paper. " + " ".join(cases["Daily cycles"].notes())
    )
    study.table("steps", steps_table(tuned, effort, CHEAPEST))
    for case, scenario in cases.items():
        steps = tuned[scenario.name]
        contenders: Contenders = {kind: unchecked(kind, **steps[kind]) for kind in BOXES}
        contenders |= {HALVED: unchecked("odg", dual_step=steps["odg"]["dual_step"] / 2), "auto": unchecked("auto")}
        contenders |= {f"{kind}, untuned": unchecked(kind) for kind in (*BOXES, "distributed-mosp")}
        contenders |= {"per-slot": "per-slot", "offline": "offline"}
        flows = Flows(study, scenario, contenders, seeds)
        flows.table()
        flows.chart(f"{case}, cost", flows.average_cost, "Time-average cost", rules=True)
        flows.chart(f"{case}, regret", flows.regret, "Dynamic regret")
        flows.chart(f"{case}, fit", flows.fit, "Dynamic fit")
        flows.chart(f"{case}, queues", flows.backlog, "Backlog (slots)")
        if case != "Daily cycles":
            _claims(flows, case)
            _dual_steps(study, flows, case, steps, seeds)


def _claims(flows: Flows, case: str) -> None:
    odg = flows.cheapest("odg", "odg, untuned")
    flows.claim(case, "MOSP has less cost and regret than the better ODG", flows.saving("mosp", odg), "%", above=0)
    flows.claim(case, "MOSP costs less than ODG at half its μ", flows.saving("mosp", HALVED), "%", above=0)
    flows.claim(case, "MOSP's fit, over that of ODG at half its μ", flows.fit_ratio("mosp", HALVED), "times", below=1)
    # Over the second half, since work that is left in the queues at the start makes any learner look cheaper.
    below = flows.saving("mosp", "per-slot", late=True)
    if case == "Case 1":
        flows.claim(case, "MOSP costs slightly more than the per-slot optimum", below.times(-1), "%", above=0, below=10)
        flows.claim(case, "ODG's fit, over its fit at half the μ", flows.fit_ratio("odg", HALVED), "times", below=1)
        flows.claim(case, "ODG costs less at half the μ", flows.saving(HALVED, "odg"), "%", above=0)
        return
    flows.claim(case, "MOSP costs less than the per-slot optimum", below, "%", above=0)
    for kind in BOXES:
        *_, third, fourth = (part.max(axis=1, initial=0) for part in np.array_split(flows.fit(kind), 4, axis=1))
        statement = f"{kind.upper()}'s fit stops growing: its peak in the last quarter, over that in the third"
        flows.claim(case, statement, ratio(fourth, third), "times", below=1.1)


def _dual_steps(study: Study, flows: Flows, case: str, tuned: dict[str, Steps], seeds: range) -> None:
    """How μ trades cost against backlog, with MOSP's α as tuned."""
    factors = study.size(FACTORS[1::2], FACTORS)
    contenders: Contenders = {
        f"{kind} {factor}": unchecked(kind, **steps | {"dual_step": factor * steps["dual_step"]})
        for kind, steps in tuned.items()
        for factor in factors
    }
    curves = {kind: [f"{kind} {factor}" for factor in factors] for kind in tuned}
    title = f"{case}, cost against backlog: the second half, at {factors[0]:g} to {factors[-1]:g} times the tuned μ"
    Flows(study, flows.scenario, contenders, seeds).trade_off(title, curves, late=True)
