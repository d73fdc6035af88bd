"""Figures 4 to 6: the proposed methods against the baselines."""

from mecbo_sim._claims import saving
from mecbo_sim._reproduce._time_varying_bo import _setup as paper
from mecbo_sim._reproduce._time_varying_bo._setup import Regrets
from mecbo_sim._study import Study

# Percent less average regret after 200 slots, as the paper reports it.
FIGURE_4_MARGINS = {
    ("tvbo", "bo"): 1.21,
    ("tvbo", "mab"): 8.51,
    ("tvbo", "bco"): 25.72,
    ("contextual-tvbo", "tvbo"): 1.81,
    ("contextual-tvbo", "bo"): 3.0,
}
# The paper gives one set of margins for both of its methods.
FIGURE_5_MARGINS = {"bo": 1.49, "mab": 34.77, "bco": 47.75, "random": 47.89}


def figure_4(study: Study) -> None:
    regrets = _compare(study, "Figure 4", "paper-fig4", paper.FIGURE_4, "two devices, K = 4 and η = 0.2")
    for pair, reported in FIGURE_4_MARGINS.items():
        claim_less(regrets, *pair, reported)
    worst = max((*paper.PROPOSED, "bo", "mab", "bco"), key=lambda name: regrets[name].mean())
    statement = f"Every learner has less regret than random, even the worst ({worst})"
    study.claim("Figure 4", statement, saving(regrets[worst], regrets["random"]), "%", above=0)


def figure_5(study: Study) -> None:
    regrets = _compare(study, "Figure 5", "paper-fig5", paper.FIGURE_5, "two devices, K = 9 and η = 0.02")
    for proposed in paper.PROPOSED:
        for baseline, reported in FIGURE_5_MARGINS.items():
            claim_less(regrets, proposed, baseline, reported)


def figure_6(study: Study) -> None:
    title = "five devices, K = 5.67 and η = 0.2, at distances that each seed draws from 10 to 30 m"
    regrets = _compare(study, "Figure 6", "paper-fig6", paper.FIGURE_6, title)
    best = regrets.least(paper.BASELINES)
    for proposed in paper.PROPOSED:
        statement = f"{proposed} has less regret than the best baseline ({best})"
        study.claim("Figure 6", statement, saving(regrets[proposed], regrets[best]), "%", above=0)
    claim_less(regrets, "random", "bco")


def claim_less(regrets: Regrets, ours: str, theirs: str, reported: float | None = None) -> None:
    statement, measured = f"{ours} has less regret than {theirs}", saving(regrets[ours], regrets[theirs])
    regrets.study.claim(regrets.label, statement, measured, "%", above=0, reported=reported)


def _compare(study: Study, label: str, name: str, kernel: paper.Kernel, title: str) -> Regrets:
    scenario = paper.setting(study, name)
    regrets = Regrets(study, label, scenario, {**paper.methods(kernel), **paper.additions(study, scenario)})
    regrets.show(title)
    return regrets
