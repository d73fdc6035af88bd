"""Why a decision was made, for the memo that is stored with it."""

import numpy as np

from mecbo.offloading._structured.assignment import Assigner
from mecbo.offloading._structured.decision import Choice, Situation
from mecbo.offloading._structured.design import Tasks
from mecbo.typing import Floats, Json

_MOST_LINKS = 64  # whose predicted costs are kept


def reasons(
    situation: Situation,
    assigner: Assigner,
    choice: Choice,
    tasks: Tasks,
    failing: Floats | None,
    penalties: Floats | None,
) -> Json:
    """By the best guess, at the chosen knobs: what each link would add to the total, and whether a better was left."""
    problem, (zero, unit, _) = situation.problem, situation.objective.cost.scale
    space, link, is_open = problem.space, tasks.links(problem.space), situation.usable
    device, target, start = space.links
    added = assigner.added(situation.with_failures(choice.guess, failing), link)
    if problem.capacity:
        has_room = np.bincount(tasks.target, minlength=len(space.targets)) < problem.seats
        is_open = is_open & (has_room[target] | (link[device] == np.arange(len(device))))
    charged = np.where(is_open, added if penalties is None else added + penalties, np.inf)
    explored = np.count_nonzero(charged[tasks.link] > np.minimum.reduceat(charged, start[:-1])[tasks.device])
    held_back = problem.guardrail and np.count_nonzero(link != choice.link)
    memo: Json = {"explored": bool(explored and not held_back)}
    if len(added) <= _MOST_LINKS:
        memo["costs"] = {name: {} for name in space.devices}
        for m, n, cost in zip(device.tolist(), target.tolist(), (zero + unit * added).tolist(), strict=True):
            memo["costs"][space.devices[m]][space.targets[n]] = float(f"{cost:.4g}")
    return memo
