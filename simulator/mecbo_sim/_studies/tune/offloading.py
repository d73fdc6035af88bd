"""What is tuned for the kind `offloading`."""

from mecbo_sim._studies.study import Study
from mecbo_sim._studies.tune import search
from mecbo_sim._studies.tune.rivals import RIVALS, Rival
from mecbo_sim._worlds.offloading.families import FAMILIES, SLOTS, draw


def run(study: Study) -> None:
    grids = {name: rival.grid for name, rival in RIVALS.items()}
    search.run(study, search.Subject("offloading", list(FAMILIES), draw, SLOTS, grids, Rival))
