"""The saddle-point papers' reproductions and benchmark, on tiny sizes."""

import numpy as np
import pytest

from mecbo_sim import load_scenario, play
from mecbo_sim._runs.sweep import Sweep
from mecbo_sim._studies.bench import saddle as bench
from mecbo_sim._studies.reproduce import distributed, la_sdg, mosp, taosp
from mecbo_sim._studies.reproduce.flows import Effort, tune
from mecbo_sim._studies.reproduce.mosp import cheapest_within_backlog
from mecbo_sim._studies.study import Choices, Study

SLOTS = 8


@pytest.fixture
def study(tmp_path):
    return Study(Choices(quick=True, seeds=2, slots=SLOTS), Sweep(tmp_path))


def measured(study, where, words):
    [claim] = [claim for _, claim in study.claims if claim.where == where and words in claim.statement]
    return claim.measured.value


def check_no_miss_counts_against_the_paper(study):
    """Runs this short miss many claims, and all rest on steps or data of ours."""
    verdicts = {claim.verdict for _, claim in study.claims}
    assert "not testable here" in verdicts
    assert verdicts.isdisjoint({"contradicted", "not reproduced"})


def tuned(study, scenario, kind):
    [steps] = [row[2] for row in study.sheets["-steps"].rows if row[:2] == [scenario, kind]]
    return {"kind": kind, **{name: float(value) for name, value in (each.split("=") for each in steps.split(", "))}}


def plain_mean(name, controller, key, first=0, **settings):
    scenario = load_scenario(name, {"slots": SLOTS, **settings})
    return np.mean([play(scenario, controller, seed).figures[key][first:] for seed in (0, 1)])


def test_taosp_is_set_against_mosp_at_one_dual_step_and_over_a_range(study):
    taosp.run(study)
    for figure in range(3, 11):
        assert {row[0] for row in study.sheets[f"-figure-{figure}"].rows} >= {"taosp", *taosp.PAPER_MOSP, "auto"}
        assert any(claim.where == f"Figure {figure}" for _, claim in study.claims)
    ours = plain_mean("fog-attack-2", {"kind": "taosp", "dual_step": 0.02, "primal_step": 10, "offset": 1}, "cost")
    theirs = min(
        plain_mean("fog-attack-2", {"kind": "mosp", "dual_step": 0.02, "primal_step": share / 500**0.5}, "cost")
        for share in (0.5, 1, 5, 10, 20)
    )
    assert measured(study, "Figure 5", "at each of the paper's α") == pytest.approx(100 * (1 - ours / theirs))
    regret = plain_mean("fog", "auto", "cost") - plain_mean("fog", "per-slot", "cost")
    [last] = [row[2] for row in study.sheets["-figure-3"].rows if row[:2] == ("auto", SLOTS)]
    assert last == pytest.approx(SLOTS * regret)
    odg = {"kind": "odg", "dual_step": 0.3}
    point = pytest.approx([plain_mean("fog", odg, key) for key in ("backlog", "cost")])
    assert point in [list(row[1:3]) for row in study.sheets["-backlog-on-fog"].rows if row[0] == "odg"]
    check_no_miss_counts_against_the_paper(study)


def test_mosp_is_set_against_the_per_slot_optimum(study):
    mosp.run(study)
    name = "balancing-periodic"
    ours, best = (plain_mean(name, each, "cost", SLOTS // 2) for each in (tuned(study, name, "mosp"), "per-slot"))
    assert measured(study, "Case 2", "per-slot optimum") == pytest.approx(100 * (1 - ours / best))
    assert {f"-case-{n}-{each}" for n in (1, 2) for each in ("cost", "regret", "fit", "queues")} <= set(study.sheets)


def test_la_sdgs_queue_is_set_against_that_of_sdg_tuned(study):
    la_sdg.run(study)
    name = "balancing-preview"
    ours, theirs = (plain_mean(name, tuned(study, name, kind), "backlog", SLOTS // 2) for kind in ("la-sdg", "sdg"))
    assert measured(study, "All tuned", "share of SDG's") == pytest.approx(100 * ours / theirs)
    sdg = [row[2] for row in study.sheets["-multipliers"].rows if row[0] == "sdg"]
    assert (len(sdg), min(sdg) > 0) == (SLOTS, True)
    check_no_miss_counts_against_the_paper(study)


def test_the_robots_accuracy_is_that_of_plain_runs(study):
    distributed.run(study)
    least = plain_mean("robots", None, "least_accuracy", SLOTS - 1)
    assert measured(study, "Figure 5", "(tight)") == pytest.approx(least)
    check_no_miss_counts_against_the_paper(study)


def test_tuning_gives_each_learner_the_same_runs_on_a_seed_that_is_not_reported(study):
    reported = range(10**6 - 1, 10**6 + 1)
    effort, tried = Effort.of(study, reported), {}

    def score(run):
        tried.setdefault(run.name, {})[id(run)] = run
        return cheapest_within_backlog(run)

    scenario = load_scenario("datacentres", {"slots": 40})
    for kind, steps in tune(study, scenario, mosp.BOXES, effort, score).items():
        runs = tried[kind].values()
        assert len(runs) == sum(effort.rounds)
        assert not {run.seed for run in runs} & set(reported)
        best = play(scenario, {"kind": kind, **steps}, effort.seed)
        assert cheapest_within_backlog(best) == min(map(cheapest_within_backlog, runs))


def test_the_benchmark_sets_every_learner_beside_its_targets(study):
    bench.run(study)
    assert [claim.where for _, claim in study.claims] == [*np.repeat(bench.PAPERS, 3), "auto"]
    assert all(claim.measured.value > 0 for _, claim in study.claims)
    assert "2,200 links (ms)" in study.sheets["-steps"].header


def test_both_of_the_benchmarks_solvers_find_the_optimum():
    tape, best = bench.Tape.record({}, 2), play(load_scenario("fog", {"slots": 2}), "per-slot").figures["cost"]
    for solver in map(tape.solver, bench.SOLVERS):
        assert [tape.conditions[t].link_costs(solver(t)).sum() for t in (0, 1)] == pytest.approx(best, rel=1e-3)
