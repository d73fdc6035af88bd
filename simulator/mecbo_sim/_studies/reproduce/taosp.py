"""Figures 3 to 10 of Chen, Ling, Shen and Giannakis (2018).

The paper's experiments give no dual step μ, and μ sets the backlog, on which the ranking of the learners depends.
So the figures are drawn at one μ that all learners share, and then cost is set against backlog over a range of μ.
"""

from math import sqrt

from mecbo_sim._runs.contenders import Contender, unchecked
from mecbo_sim._runs.summary import Table, format_number, mean, saving
from mecbo_sim._studies.reproduce.flows import Contenders, Effort, Flows
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.base import Scenario
from mecbo_sim._worlds.catalog import load_scenario

SLOTS = 500
TOTAL_DELAY = "fog", "fog-attack-2", "fog-attack-3"
MAXIMUM_DELAY = "fog-max-delay", "fog-switching", "fog-aggregate-max-delay"
SHARED_STEP, TAOSP_STEP = 0.02, 10.0  # μ and η
PAPER_MOSP = {f"mosp, α = {share:g}/√T": share / sqrt(SLOTS) for share in (0.5, 1, 5, 10, 20)}
SMALLEST, *_, LARGEST = PAPER_MOSP
UNTUNED = "taosp", "mosp", "distributed-mosp", "odg"

DUAL_STEPS = 0.01, SHARED_STEP, 0.05, 0.1, 0.3
# At each μ, each learner gets the best of as many primal steps.
PRIMAL_STEPS = {
    "taosp": (2.5, 4.0, 6.3, TAOSP_STEP, 16.0, 25.0),
    "mosp": tuple(share / sqrt(SLOTS) for share in (0.5, 1, 2, 5, 10, 20)),
}


def run(study: Study) -> None:
    seeds = study.seeds(quick=2, full=50)
    scenarios = [load_scenario(name, {"slots": study.slots(SLOTS)}) for name in (*TOTAL_DELAY, *MAXIMUM_DELAY)]
    study.text(
        "The paper gives MOSP's five α, and says of the other steps only that they were tuned. "
        f"In its figures here, every learner has μ = {SHARED_STEP}, "
        f"and TAOSP has η = {TAOSP_STEP:g}, δ = 1 and θ = 0. Those marked untuned, and auto, choose their own steps."
    )
    calm, two, three, worst, switching, summed = (Flows(study, each, _contenders(each), seeds) for each in scenarios)
    _basic(calm)
    _attacks(calm, two, three)
    _maximum_delay(worst, 7, "in fixed clusters")
    _maximum_delay(switching, 9, "in clusters that switch")
    study.text("The paper defines an aggregate maximum delay, of each node's CPU and slowest link, but shows no run.")
    summed.table(against="all-local")
    summed.chart("Aggregate maximum delay", summed.average_cost, "Time-average delay (µs)", rules=True)
    _trade_offs(study, scenarios, seeds)


def _learner(kind: str, dual_step: float, primal_step: float) -> Contender:
    # δ is of order 1, as in Theorem 1.
    return unchecked(kind, dual_step=dual_step, primal_step=primal_step, **({"offset": 1} if kind == "taosp" else {}))


def _contenders(scenario: Scenario) -> Contenders:
    contenders: Contenders = {"taosp": _learner("taosp", SHARED_STEP, TAOSP_STEP)}
    contenders |= {name: _learner("mosp", SHARED_STEP, step) for name, step in PAPER_MOSP.items()}
    # The paper leaves ODG out under the maximum delay, where it has no closed form.
    if scenario.name in TOTAL_DELAY:
        contenders["odg"] = unchecked("odg", dual_step=SHARED_STEP)
    contenders |= {"auto": unchecked("auto")} | {f"{kind}, untuned": unchecked(kind) for kind in UNTUNED}
    reference = "per-slot" if scenario.name in TOTAL_DELAY else "all-local"
    return contenders | {reference: reference}


def _claim_cheaper(flows: Flows, figure: str) -> None:
    backlog = format_number(flows.mean("taosp", "backlog").mean(), 0)
    statement = f"At a backlog of {backlog} slots, TAOSP costs less than MOSP at each of the paper's α"
    flows.claim(figure, statement, flows.saving("taosp", flows.cheapest(*PAPER_MOSP)), "%", above=0)


def _basic(flows: Flows) -> None:
    flows.table()
    flows.chart("Figure 3: dynamic regret", flows.regret, "Dynamic regret (µs)")
    flows.chart("Figure 4: dynamic fit", flows.fit, "Dynamic fit")
    _claim_cheaper(flows, "Figure 3")
    flows.claim("Figure 3", "TAOSP costs less than ODG", flows.saving("taosp", "odg"), "%", above=0)
    flows.claim("Figure 4", "TAOSP's fit is below ODG's", flows.fit_ratio("taosp", "odg"), "times", below=1)
    similar = flows.fit_ratio("taosp", LARGEST)
    flows.claim("Figure 4", "TAOSP's fit is like MOSP's at the largest α", similar, "times", above=0.5, below=2)


def _attacks(calm: Flows, two: Flows, three: Flows) -> None:
    for flows, figure, links in ((two, "Figure 5", "two"), (three, "Figure 6", "three")):
        flows.table()
        flows.chart(f"{figure}: dynamic regret with {links} attacked links", flows.regret, "Dynamic regret (µs)")
        _claim_cheaper(flows, figure)
    gains = [flows.mean(flows.cheapest(*PAPER_MOSP)) - flows.mean("taosp") for flows in (two, three)]
    three.claim("Figure 6", "A third attack widens TAOSP's gain over MOSP", mean(gains[1] - gains[0]), "µs", above=0)
    change = saving(three.mean("taosp", "fit"), calm.mean("taosp", "fit")).times(-1)
    three.claim("Figure 6", "The attacks hardly change TAOSP's fit", change, "%", above=-10, below=10)


def _maximum_delay(flows: Flows, figure: int, where: str) -> None:
    delay, fit = f"Figure {figure}", f"Figure {figure + 1}"
    flows.table(against="all-local")
    flows.chart(f"{delay}: maximum delay {where}", flows.average_cost, "Time-average delay (µs)", rules=True)
    flows.chart(f"{fit}: dynamic fit {where}", flows.fit, "Dynamic fit")
    best, _, median, *_ = sorted(PAPER_MOSP, key=lambda name: flows.mean(name).mean())
    statement = "TAOSP's maximum delay is below MOSP's at most α: its saving on the median"
    flows.claim(delay, statement, flows.saving("taosp", median), "%", above=0)
    statement = "TAOSP's maximum delay is similar to the best-tuned MOSP's: its saving"
    flows.claim(delay, statement, flows.saving("taosp", best), "%", above=-10, below=10)
    flows.claim(fit, "MOSP's fit at α = 0.5/√T is above TAOSP's", flows.fit_ratio(SMALLEST, "taosp"), "times", above=1)


def _trade_offs(study: Study, scenarios: list[Scenario], seeds: range) -> None:
    steps, rows, findings = study.size(DUAL_STEPS[1::3], DUAL_STEPS), [], []
    tuning_seed = Effort.of(study, seeds).seed
    for scenario in scenarios:
        best = _best_primal_steps(study, scenario, steps, tuning_seed)
        contenders: Contenders = {f"{kind} {mu}": _learner(kind, mu, step) for (kind, mu), step in best.items()}
        curves = {kind: [f"{kind} {mu}" for mu in steps] for kind in PRIMAL_STEPS}
        if scenario.name in TOTAL_DELAY:
            contenders |= {f"odg {mu}": unchecked("odg", dual_step=mu) for mu in steps}
            curves["odg"] = [f"odg {mu}" for mu in steps]
        flows = Flows(study, scenario, contenders | {"auto": unchecked("auto")}, seeds)
        flows.trade_off(f"Backlog on {scenario.name}: cost against it, as μ varies", curves | {"auto": ["auto"]})
        wins, losses = list[float](), list[float]()
        for mu in steps:
            pair = f"taosp {mu}", f"mosp {mu}"
            saved, backlogs = flows.saving(*pair), [flows.mean(name, "backlog").mean() for name in pair]
            if abs(saved.value) > saved.margin:
                (wins if saved.value > 0 else losses).append(backlogs[0])
            tuned = [format_number(best[kind, mu]) for kind in PRIMAL_STEPS]
            rows.append([scenario.name, f"{mu:g}", *tuned, *map(format_number, backlogs), saved.show()])
        findings.append(
            f"On {scenario.name}, TAOSP is the cheaper {_at_backlogs(wins)}, and MOSP {_at_backlogs(losses)}."
        )
    headings = ["Scenario", "μ", "TAOSP's η", "MOSP's α", "TAOSP's backlog", "MOSP's backlog", "TAOSP's saving (%)"]
    caption = f"Both learners share μ. Each takes the cheapest of its primal steps, found on seed {tuning_seed}."
    study.table("trade-off", Table(headings, rows, caption))
    study.text("Where the claim holds, and where the order reverses:\n" + "\n".join(findings))


def _best_primal_steps(
    study: Study, scenario: Scenario, steps: tuple[float, ...], seed: int
) -> dict[tuple[str, float], float]:
    grids = {kind: study.size(grid[1::2], grid) for kind, grid in PRIMAL_STEPS.items()}
    entries = {
        (kind, mu, step): (scenario, _learner(kind, mu, step))
        for kind, grid in grids.items()
        for mu in steps
        for step in grid
    }
    runs = study.sweep.play(entries, [seed], f"Tuning on {scenario.name}")
    return {
        (kind, mu): min(grid, key=lambda step: runs[kind, mu, step][0].figures["cost"].mean())
        for kind, grid in grids.items()
        for mu in steps
    }


def _at_backlogs(backlogs: list[float]) -> str:
    """Of the backlogs at which a learner's saving is beyond the spread between seeds."""
    listed = ", ".join(format_number(each, 1) for each in sorted(backlogs))
    return f"at backlogs of {listed} slots" if backlogs else "at none of these backlogs"
