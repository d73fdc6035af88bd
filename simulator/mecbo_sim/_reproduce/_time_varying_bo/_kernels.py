"""Figures 2 and 3: the kernel's hyperparameters. The paper's text names only the best, so the others are ours."""

from mecbo_sim._claims import saving
from mecbo_sim._reproduce._time_varying_bo._setup import FIGURE_4, Regrets, gp, setting
from mecbo_sim._study import Study


def figure_2(study: Study) -> None:
    rhos = study.size([0.01, FIGURE_4.rho, 0.5], [0.002, 0.01, FIGURE_4.rho, 0.2, 0.5])
    field = {"ρ = 0": gp("bo")} | {f"ρ = {rho:g}": gp("tvbo", rho=rho) for rho in rhos}
    regrets = Regrets(study, "Figure 2", setting(study, "paper-fig4"), field)
    regrets.show("tvbo under different ρ")
    chosen, largest = f"ρ = {FIGURE_4.rho:g}", regrets.names[-1]
    _claim_best(study, regrets, chosen)
    statement = f"Too large a ρ does harm: {chosen} has less regret than {largest}"
    study.claim("Figure 2", statement, saving(regrets[chosen], regrets[largest]), "%", above=0)


def figure_3(study: Study) -> None:
    _, rho, length = FIGURE_4
    pairs = [(rho, length), (0.1, length), (rho, 0.02), *study.size([], [(0.004, length), (rho, 2.0)])]
    field = {f"ρ = {r:g}, l = {scale:g}": gp("contextual-tvbo", rho=r, context_lengthscale=scale) for r, scale in pairs}
    regrets = Regrets(study, "Figure 3", setting(study, "paper-fig4"), field)
    regrets.show("contextual-tvbo under different ρ and context lengthscales")
    _claim_best(study, regrets, regrets.names[0])


def _claim_best(study: Study, regrets: Regrets, chosen: str) -> None:
    rival = regrets.least([name for name in regrets.names if name != chosen])
    statement = f"{chosen} has less regret than the best other setting ({rival})"
    study.claim(regrets.label, statement, saving(regrets[chosen], regrets[rival]), "%", above=0)
