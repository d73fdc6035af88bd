"""Figure 4 again, after every learner has had the same tuning. The paper reports tuning only for its own methods."""

from mecbo.typing import Json
from mecbo_sim._report import Table, format_estimate
from mecbo_sim._reproduce._time_varying_bo import _setup as paper
from mecbo_sim._reproduce._time_varying_bo._comparisons import FIGURE_4_MARGINS, claim_less
from mecbo_sim._reproduce._time_varying_bo._setup import Regrets
from mecbo_sim._study import Study

# How widely each method tries its knobs, turned down from the paper's setting or our default.
LESS_EXPLORATION: dict[str, Json] = {
    "tvbo": {"exploration": 0.5},
    "contextual-tvbo": {"exploration": 0.5},
    "bo": {"exploration": 0.5},
    "mab": {"levels": 2},
    "bco": {"radius": 0.075},
}
FIRST_TUNING_SEED = 2**32  # beyond any seed that is scored


def equal_tuning(study: Study) -> None:
    scenario, seeds = paper.setting(study, "paper-fig4"), study.seeds(quick=3, full=paper.REPETITIONS)
    grids = {name: _grid(settings) for name, settings in paper.methods(paper.FIGURE_4).items() if name != "random"}
    field = {f"{name}, {label}": settings for name, grid in grids.items() for label, settings in grid.items()}
    tuning_seeds = range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + 1 + len(seeds) // 5)
    tried = Regrets(study, "Tuning", scenario, field, tuning_seeds)
    best = {name: tried.least([f"{name}, {label}" for label in grid]) for name, grid in grids.items()}
    rows = [[label, format_estimate(tried[label]), "chosen" * (label in best.values())] for label in field]
    caption = (
        f"Tuning for Figure 4: four settings for each learner, on other seeds than those scored: {len(tuning_seeds)}."
    )
    study.table("Tuning", Table(["Setting", "Average regret", ""], rows, caption))
    regrets = Regrets(study, "Figure 4 tuned", scenario, {name: field[label] for name, label in best.items()})
    regrets.show("each learner at its best setting")
    for pair, reported in FIGURE_4_MARGINS.items():
        claim_less(regrets, *pair, reported)


def _grid(settings: Json) -> dict[str, Json]:
    """The paper's EXP3 or our default one, with the knobs explored as usual or less."""
    unit_free = {key: value for key, value in settings.items() if key not in paper.PAPER_EXP3}
    change = LESS_EXPLORATION[settings["kind"]]
    [(option, value)] = change.items()
    grid = {"paper's EXP3": settings, "default EXP3": unit_free}
    return grid | {f"{label}, {option} = {value:g}": each | change for label, each in grid.items()}
