"""Figures 2 to 8 of Yan, Lu and Giannakis, "Bayesian Optimization for Online Management in Dynamic MEC"."""

from mecbo_sim._reproduce._time_varying_bo import _comparisons, _kernels, _setup, _sizes, _tuning
from mecbo_sim._study import Study

FIGURES = {
    2: [_kernels.figure_2],
    3: [_kernels.figure_3],
    4: [_comparisons.figure_4, _tuning.equal_tuning],
    5: [_comparisons.figure_5],
    6: [_comparisons.figure_6],
    7: [_sizes.figure_7],
    8: [_sizes.figure_8],
}


def run(study: Study) -> None:
    _setup.check_controllers(study)
    study.text(
        "The paper's methods run with its parameters: every slot kept, the raw cost as EXP3's loss, and the γ of its "
        "Lemma 1. Regret is against the optimum that knows each slot's fading. Each decision is charged its mean "
        "cost over that slot's fading, so that one deep fade cannot decide a comparison; the CSV files also give "
        "the regret as it fell. The fixed rule all-local runs every task on its own device at peak frequency."
    )
    for figure in sorted(set(study.choices.figures) or FIGURES):
        for experiment in FIGURES[figure]:
            experiment(study)
