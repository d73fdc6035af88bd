"""The experiments of Chen, Ling and Giannakis (2018), on constants of our own."""

from math import sqrt

import numpy as np

from mecbo.typing import Json
from mecbo_sim._runs.contenders import Contender, UncheckedLearner, unchecked
from mecbo_sim._runs.jobs import Job
from mecbo_sim._runs.loop import Run
from mecbo_sim._runs.summary import Line, Measured, estimate, ratio
from mecbo_sim._studies.reproduce.flows import Box, Contenders, Effort, Flows, steps_table, tune
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.base import Scenario
from mecbo_sim._worlds.catalog import load_scenario

DUAL_STEPS = (0.4, 0.8, 1.6, 3.2)  # μ; the first is the usual one
LEARNING_STEP, BIAS = 8.0, 200.0  # η_t·√t and θ/√μ
LIGHT, HEAVY = "heavy-ball, β = 0.5", "heavy-ball, β = 0.99"
BOXES: dict[str, Box] = {
    "la-sdg": {"dual_step": (0.1, 10), "learning_step": (1, 30), "bias": (3, 300)},
    "sdg": {"dual_step": (0.1, 10)},
    "heavy-ball": {"dual_step": (0.02, 2), "momentum": (0.3, 0.99)},
}
ALLOWANCE = 0.01  # of SDG's cost at the usual μ, which a tuned learner may exceed


def run(study: Study) -> None:
    seeds = study.seeds(quick=2, full=20)
    scenario = load_scenario("balancing-preview", {"slots": study.slots(2000)})
    study.text(
        f"The constants are ours: μ = {DUAL_STEPS[0]}, η_t = {LEARNING_STEP:g}/√t and θ = {BIAS:g}·√μ. "
        "Every learner sees a slot's prices and demand before it decides. The steady state is the second half."
    )
    contenders = _contenders(DUAL_STEPS[0])
    contenders |= {"auto": unchecked("auto"), "la-sdg, untuned": unchecked("la-sdg"), "offline": "offline"}
    flows = Flows(study, scenario, contenders, seeds)
    flows.table(against="offline")
    flows.chart("Cost at one step", flows.average_cost, "Time-average cost", rules=True)
    flows.chart("Queues at one step", flows.backlog, "Backlog (slots)")
    where = "One step"
    for name, label in (("la-sdg", "LA-SDG"), (LIGHT, "Heavy-ball at β = 0.5")):
        flows.claim(where, f"{label} settles at SDG's cost", _dearer(flows, name, "sdg"), "%", above=-2, below=2)
    for name, label, reported in (("sdg", "SDG's", 4), (LIGHT, "heavy-ball's", 10)):
        share = _queue_share(flows, "la-sdg", name)
        flows.claim(where, f"LA-SDG's queue, as a share of {label}", share, "%", below=100, reported=reported)
    flows.claim(where, "Heavy-ball at β = 0.99 costs more than SDG", _dearer(flows, HEAVY, "sdg"), "%", above=0)
    share = _queue_share(flows, "la-sdg", HEAVY)
    flows.claim(where, "LA-SDG's queue, as a share of heavy-ball's at β = 0.99", share, "%", below=100)
    _multipliers(flows, seeds)
    _dual_steps(study, scenario, seeds)
    _tuned(study, scenario, seeds)


def _contenders(step: float, bias: float = BIAS) -> Contenders:
    return {
        "la-sdg": unchecked("la-sdg", dual_step=step, learning_step=LEARNING_STEP, bias=bias * sqrt(step)),
        "sdg": unchecked("sdg", dual_step=step),
        LIGHT: unchecked("heavy-ball", dual_step=step, momentum=0.5),
        HEAVY: unchecked("heavy-ball", dual_step=step, momentum=0.99),
    }


def _dual_steps(study: Study, scenario: Scenario, seeds: range) -> None:
    steps = study.size(DUAL_STEPS[::3], DUAL_STEPS)
    biases = [_least_bias(study, scenario, step, Effort.of(study, seeds).seed) for step in steps]
    study.text(f"For μ of {', '.join(map(str, steps))}, θ/√μ is tuned to {', '.join(f'{b:g}' for b in biases)}.")
    contenders = {
        _at(name, step): contender
        for step, bias in zip(steps, biases, strict=True)
        for name, contender in _contenders(step, bias).items()
    }
    flows, names = Flows(study, scenario, contenders, seeds), list(_contenders(1))
    for key, title in (("cost", "Steady cost"), ("backlog", "Steady backlog (slots)")):
        means = {name: np.array([flows.mean(_at(name, step), key, late=True) for step in steps]).T for name in names}
        study.chart(f"{title} by dual step", [Line(name, steps, *estimate(y)) for name, y in means.items()], "μ", title)
    curves = {name: [_at(name, step) for step in steps] for name in names}
    flows.trade_off("Steady cost against backlog", curves, late=True)
    for step in steps:
        pair, where = (_at("la-sdg", step), _at("sdg", step)), f"μ = {step:g}"
        flows.claim(where, "LA-SDG's cost is close to SDG's", _dearer(flows, *pair), "%", above=-2, below=2)
        flows.claim(where, "LA-SDG's queue is at most a tenth of SDG's", _queue_share(flows, *pair), "%", below=10)
    for name, label in (("la-sdg", "LA-SDG"), ("sdg", "SDG")):
        rise = ratio(*(flows.mean(_at(name, step), late=True) for step in (steps[-1], steps[0])))
        flows.claim("Step sizes", f"{label}'s cost at the largest μ, over that at the smallest", rise, "times", above=1)


def _at(name: str, step: float) -> str:
    return f"{name}, μ = {step:g}"


def _multipliers(flows: Flows, seeds: range) -> None:
    """The paper's chart of dual variables, by which it explains the costs."""
    study, contenders = flows.study, _contenders(DUAL_STEPS[0])
    jobs = [Job(multiplier_run, flows.scenario, each, seed) for each in contenders.values() for seed in seeds]
    found = np.array([result["multiplier"] for result in study.sweep.run(jobs, "Multipliers")])
    paths = dict(zip(contenders, found.reshape(len(contenders), len(seeds), -1), strict=True))
    slots = np.arange(1, flows.scenario.slots + 1)
    lines = [Line(name, slots, path[0]) for name, path in paths.items()]
    title = f"Multipliers: the first front end's on seed {seeds[0]}, which for LA-SDG is λ̂ + μ·q − θ"
    study.chart(title, lines, "Slot", "Multiplier", log_y=False)
    level, swing = (
        {name: sum_up(path[:, len(slots) // 2 :], axis=1) for name, path in paths.items()}
        for sum_up in (np.mean, np.std)
    )
    statement = "LA-SDG's multiplier settles where SDG's does"
    flows.claim("Multipliers", statement, ratio(level["la-sdg"], level["sdg"]), "times", above=0.9, below=1.1)
    statement = "Heavy-ball's multiplier swings more at β = 0.99 than at 0.5"
    flows.claim("Multipliers", statement, ratio(swing[HEAVY], swing[LIGHT]), "times", above=1)


def multiplier_run(scenario: Scenario, contender: Contender, seed: int) -> Json:
    """The multiplier with which the first node meets each next slot."""
    world, path = scenario.world(seed), []
    with contender.enter(world, seed) as learner:
        assert isinstance(learner, UncheckedLearner)
        for _ in range(scenario.slots):
            answer = learner.suggest(world.step())
            learner.observe(answer, **world.play(answer.decision).feedback)
            path.append(learner.status()["multipliers"][world.problem["nodes"][0]])
    return {"multiplier": np.array(path)}


def _least_bias(study: Study, scenario: Scenario, step: float, seed: int) -> float:
    """The paper tunes θ for each μ. A smaller one shortens the queue, and raises the cost once queues run dry."""
    biases = BIAS / 16, BIAS / 4, BIAS
    flows = Flows(study, scenario, {str(bias): _contenders(step, bias)["la-sdg"] for bias in biases}, [seed])
    costs = {bias: flows.mean(str(bias), late=True)[0] for bias in biases}
    return next(bias for bias in biases if costs[bias] <= (1 + ALLOWANCE) * costs[BIAS])


def _tuned(study: Study, scenario: Scenario, seeds: range) -> None:
    """The paper compares at one μ, which suits LA-SDG. Here each learner finds its own shortest queue at one cost."""
    effort, usual = Effort.of(study, seeds), _contenders(DUAL_STEPS[0])["sdg"]
    [usual_cost] = Flows(study, scenario, {"sdg": usual}, [effort.seed]).mean("sdg", late=True)

    def shortest_within_cost(run: Run) -> tuple[float, float]:
        cost, backlog = (run.figures[key][scenario.slots // 2 :].mean() for key in ("cost", "backlog"))
        return max(cost - (1 + ALLOWANCE) * usual_cost, 0), backlog

    tuned = tune(study, scenario, BOXES, effort, shortest_within_cost)
    aim = f"the shortest steady queue within {100 * ALLOWANCE:g} % of the cost of SDG at μ = {DUAL_STEPS[0]}"
    study.table("steps", steps_table({scenario.name: tuned}, effort, aim))
    contenders: Contenders = {kind: unchecked(kind, **steps) for kind, steps in tuned.items()}
    flows = Flows(study, scenario, contenders | {"offline": "offline"}, seeds)
    flows.table(against="offline")
    for name, label, reported in (("sdg", "SDG's", 4), ("heavy-ball", "heavy-ball's", 10)):
        share = _queue_share(flows, "la-sdg", name)
        flows.claim("All tuned", f"LA-SDG's queue, as a share of {label}", share, "%", below=100, reported=reported)


def _dearer(flows: Flows, ours: str, theirs: str) -> Measured:
    return flows.saving(ours, theirs, late=True).times(-1)


def _queue_share(flows: Flows, ours: str, theirs: str) -> Measured:
    return ratio(flows.mean(ours, "backlog", late=True), flows.mean(theirs, "backlog", late=True)).times(100)
