"""The paper's random baseline."""

from collections.abc import Sequence

import numpy as np

from mecbo._core.records import Observation, Proposal, Suggestion
from mecbo.offloading._controller import OffloadingController
from mecbo.typing import Json


class Random(OffloadingController):
    """A uniformly random target for each device, with power and frequency at half their peaks. Learns nothing."""

    def suggest(self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator) -> Proposal:
        space = self.space
        view = space.view(context)
        target = np.where(view.allowed, rng.random(view.allowed.shape), -1).argmax(axis=1)
        return Proposal(space.decision(view.active, target, space.power.high / 2, space.cpu.high / 2))

    def observe(self, observation: Observation) -> None:
        pass

    def save(self) -> Json:
        return {}

    def load(self, state: Json) -> None:
        pass
