"""What is tuned for the kind `tasks`."""

from mecbo_sim._studies.study import Study
from mecbo_sim._studies.task_peers import TASK_PEERS, task_peer
from mecbo_sim._studies.tune import search
from mecbo_sim._worlds.tasks.families import FAMILIES, TASKS, draw


def run(study: Study) -> None:
    grids = {name: peer.grid for name, peer in TASK_PEERS.items()}
    search.run(study, search.Subject("tasks", list(FAMILIES), draw, TASKS, grids, task_peer))
