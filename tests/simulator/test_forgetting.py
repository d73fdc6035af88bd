"""Forgetting has nothing to gain in the time-varying BO paper's scenarios, and gains where the best knob moves."""

from mecbo_sim._runs.sweep import Sweep
from mecbo_sim._studies.reproduce.time_varying_bo import forgetting
from mecbo_sim._studies.study import Choices, Study


def test_forgetting_helps_where_the_best_knob_leaves_its_peak(tmp_path):
    study = Study(Choices(quick=True, controllers=["all-local"]), Sweep(tmp_path))
    forgetting(study)
    assert [float(row[1].split()[0]) for row in study.sheets["-best-knobs"].rows] == [100, 100, 100, 0]
    [(_, claim)] = study.claims
    assert (claim.statement, claim.verdict) == ("tvbo has less regret than bo", "reproduced")
    assert claim.measured.value > 20
