"""What the paper's controllers and learning baselines share: one EXP3 agent per device draws its target.

M   devices; an array of shape (2M,) holds their powers, then their frequencies
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mecbo._core.records import Observation, Proposal, Suggestion
from mecbo.offloading._controller import OffloadingController
from mecbo.offloading._paper.exp3 import Exp3
from mecbo.offloading._paper.options import Exp3Options
from mecbo.offloading._paper.scaling import UnitCube, relative_loss
from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._space import ContextArrays, Lineage
from mecbo.typing import Floats, Ints, Json, Mask

RECENT_COSTS = 40


class KnobChoice(NamedTuple):
    """A choice of all powers and frequencies."""

    point: Floats  # (2M,), in the unit cube
    notes: Floats | None = None  # (2M,), handed back with the slot's outcome
    prediction: Json | None = None


class ObservedSlot(NamedTuple):
    """An observation, in the rows of today's problem."""

    observation: Observation
    target: Ints  # (M,), −1 for a device that took no part or used a station that is gone
    values: Floats  # (2M,), in watts and hertz; NaN for a device that took no part
    as_suggested: Mask  # (2M,)
    notes: Floats  # (2M,), NaN where there is none
    cost_per_device: float
    loss: float


class TargetBandit(OffloadingController):
    """Draws the targets (22, 24, 25), and leaves the knobs to a subclass."""

    def __init__(self, problem: OffloadingProblem, options: Exp3Options, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._cube = UnitCube(self.space)
        self._targets = Exp3(self.space.permitted, options)
        self._recent = np.empty(0)

    @abstractmethod
    def _choose_knobs(
        self, slot: int, known: ContextArrays, target: Ints, pending: Sequence[Suggestion], rng: np.random.Generator
    ) -> KnobChoice:
        """The knobs to go with the targets that were drawn. An idle device's target is −1."""

    @abstractmethod
    def _learn_knobs(self, observed: ObservedSlot) -> None: ...

    @abstractmethod
    def _reindex_knobs(self, lineage: Lineage, old: UnitCube) -> None:
        """Move what was learned of the knobs to the problem that now holds."""

    def suggest(self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator) -> Proposal:
        space = self.space
        known = space.context_arrays(context)
        if not known.active.any():
            return Proposal({})
        target, chance = self._targets.draw(rng, known.allowed)
        knobs = self._choose_knobs(slot, known, np.where(known.active, target, -1), pending, rng)
        decision = space.decision(known.active, target, *self._cube.from_unit(knobs.point).reshape(2, -1))
        # By name, since the problem may have changed when the feedback comes.
        notes = np.vstack([chance, *([] if knobs.notes is None else knobs.notes.reshape(2, -1))]).T.tolist()
        return Proposal(decision, {name: notes[space.device_index[name]] for name in decision}, knobs.prediction)

    def observe(self, observation: Observation) -> None:
        if not observation.decision:
            return
        target, values = self._read(observation.decision)
        drawn_target, drawn_values = self._read(observation.suggested or {})
        notes = np.full((3, len(target)), np.nan)
        for name, noted in (observation.memo or {}).items():
            if (m := self.space.device_index.get(name)) is not None:
                notes[: len(noted), m] = noted

        # Per device, so that slots stay comparable while devices idle, join and leave.
        cost = observation.feedback["cost"]
        share = cost / len(observation.decision)
        self._recent = np.append(self._recent, share)[-RECENT_COSTS:]
        scale = self.options.cost_scale
        loss = relative_loss(share, self._recent) if scale is None else cost / scale

        self._targets.update(target, chance_of_play(notes[0], target == drawn_target), loss)
        self._learn_knobs(
            ObservedSlot(observation, target, values, values == drawn_values, notes[1:].ravel(), share, loss)
        )

    def change(self, problem: OffloadingProblem) -> None:
        lineage, old_cube = Lineage(self.space, problem.space), self._cube
        super().change(problem)
        self._cube = UnitCube(self.space)
        log_weights = _inherited_log_weights(self._targets, lineage)
        self._targets = self._targets.successor(self.space.permitted, log_weights, lineage.device)
        self._reindex_knobs(lineage, old_cube)

    def save(self) -> Json:
        return {"targets": self._targets.save(), "recent_costs": self._recent.copy()}

    def load(self, state: Json) -> None:
        self._targets.load(state["targets"])
        self._recent = state["recent_costs"].copy()

    def status(self) -> Json:
        space, chances = self.space, self._targets.probabilities()
        return {
            "devices": {
                name: {
                    "targets": {
                        space.targets[n]: {"probability": float(chances[m, n])} for n in space.permitted[m].nonzero()[0]
                    }
                }
                for m, name in enumerate(space.devices)
            },
            **self.gauges(),
        }

    def gauges(self) -> dict[str, float]:
        return {"uniform_share": float(self._targets.uniform_share().mean())}

    def _read(self, decision: Json) -> tuple[Ints, Floats]:
        played = self.space.decision_arrays(decision)
        return played.target, np.concatenate([played.power_w, played.cpu_hz])

    def _status_with_knobs(self, values: Floats) -> Json:
        """The status, with the power and frequency that each device now favours."""
        status = TargetBandit.status(self)
        for device, (power, cpu) in zip(status["devices"].values(), values.reshape(2, -1).T.tolist(), strict=True):
            device.update(power_w=power, cpu_hz=cpu)
        return status


def chance_of_play(noted: Floats, as_drawn: Mask) -> Floats:
    """An arm that was imposed or logged was no draw of ours, so it counts once, as if it had been certain."""
    return np.where(as_drawn & ~np.isnan(noted), noted, 1.0)


def _inherited_log_weights(agents: Exp3, lineage: Lineage) -> Floats:
    """A newcomer takes the mean over the old devices, and a new station the mean over a device's old stations."""
    arms = agents.arms
    centred = agents.log_weights - _mean(agents.log_weights, arms, axis=1)[:, None]
    of_peers = _mean(centred, arms, axis=0)
    # Index −1 reads the row and the column that are appended here.
    table = np.vstack([np.where(arms, centred, of_peers), of_peers])
    stations = np.vstack([arms, arms.any(axis=0)])[:, 1:]
    table = np.column_stack([table, _mean(table[:, 1:], stations, axis=1)])
    return table[np.ix_(lineage.device, lineage.target)]


def _mean(values: Floats, where: Mask, axis: int) -> Floats:
    """0 where there is nothing to average."""
    return (values * where).sum(axis=axis) / np.maximum(where.sum(axis=axis), 1)
