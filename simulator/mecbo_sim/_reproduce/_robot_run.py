"""One run of the robots, with the figures for each robot that the paper shows."""

import numpy as np

from mecbo.typing import Json
from mecbo_sim._contenders import Contender
from mecbo_sim._saddle._robots import RobotsScenario
from mecbo_sim._saddle._robots_world import RobotsWorld


def robot_run(scenario: RobotsScenario, contender: Contender, seed: int) -> Json:
    """The world's figures by slot, and three more.

    `beyond` is the largest ‖x_i − x_j‖² − γ over the edges, by slot. `seen` says whether each robot ever saw each
    terrain, and `by_terrain` is its last accuracy there; both are (terrain, robot).
    """
    world, slots = RobotsWorld(scenario, seed), []
    robots = np.arange(scenario.robots.count)
    seen = np.zeros((2, len(robots)), bool)
    with contender.enter(world, seed) as decider:
        for _ in range(scenario.slots):
            world.step()
            answer = decider.suggest(None)
            feedback, figures = world.play(answer.decision)
            decider.observe(answer, **feedback)
            seen[world.ground, robots] = True
            slots.append(figures | {"beyond": world.gaps().max(initial=0) ** 2 - scenario.classifier.proximity})
    by_slot = {key: np.array([figures[key] for figures in slots]) for key in slots[0]}
    return by_slot | {"seen": seen, "by_terrain": world.accuracy()}
