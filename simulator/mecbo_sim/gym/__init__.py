"""The offloading and task scenarios as Gymnasium environments. Importing this registers their ids."""

from mecbo.hosting import import_extra

import_extra("gymnasium", "gym", "mecbo_sim.gym")

from gymnasium import register  # noqa: E402

from mecbo_sim.gym._env import ScenarioEnv, compare  # noqa: E402

__all__ = ["ScenarioEnv", "compare"]

register("mecbo_sim/Offloading-v0", "mecbo_sim.gym:ScenarioEnv", kwargs={"scenario": "battery"})
register("mecbo_sim/Tasks-v0", "mecbo_sim.gym:ScenarioEnv", kwargs={"scenario": "unlike-servers"})
