"""What the convex and consensus learners do alike."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mecbo._core.controller import Controller
from mecbo._core.records import Alert, Observation, Proposal, Suggestion
from mecbo.saddle._arrays import HUGE, TINY, Saved, carry, finite, origins
from mecbo.saddle._box.feasibility import Feasibility
from mecbo.saddle._box.layout import Layout, Sample, norm
from mecbo.saddle._box.problem import BoxProblem
from mecbo.saddle._box.steps import CostScale, Multipliers
from mecbo.typing import Floats, Json

BOX_SHARE = 0.1  # how far the first default step goes

BoxT = TypeVar("BoxT", bound=BoxProblem)


class Iterate(Saved):
    """The next decision, and what sizes the steps from it."""

    def __init__(self, layout: Layout, start: float) -> None:
        self.x = layout.clip(np.broadcast_to(layout.lower + start * layout.width, layout.shape))
        self.root_squares = np.zeros(layout.shape)  # √Σ(∇L)²
        self.updates = 0
        self.lag = 0.0
        self.violation = 0.0


class Slot(NamedTuple):
    """An observation, ready for a step."""

    number: int
    sample: Sample
    gaps: Floats  # (K, D): x_i − x_j
    excess: Floats  # (K,): ‖x_i − x_j‖² − γ
    origin: Floats  # (N, D): where the step starts


class BoxController(Controller[BoxT]):
    """A saddle-point learner on a box. Subclasses order the primal and dual steps in `_step`.

    Late feedback gives the derivatives at its own decision. They are applied to the present iterate, with steps
    shortened by the number of updates that came between, which keeps the delayed loop stable.
    """

    def __init__(self, problem: BoxT, options: Any, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._layout = layout = self._lay_out(problem)
        self._start = 0.5 if options.start is None else options.start
        self._iterate = Iterate(layout, self._start)
        self._scale = CostScale(layout.shape[0])
        self._local = Multipliers((layout.shape[0], layout.constraints), options.initial_multiplier)
        self._edge = Multipliers((len(layout.edges),), options.initial_multiplier)
        self._feasibility = Feasibility(layout)

    @abstractmethod
    def _lay_out(self, problem: BoxT) -> Layout: ...

    @abstractmethod
    def _decision(self, x: Floats) -> Json: ...

    @abstractmethod
    def _sample(self, observation: Observation) -> Sample: ...

    @abstractmethod
    def _step(self, slot: Slot) -> None: ...

    def suggest(self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator) -> Proposal:
        return Proposal(self._decision(self._iterate.x), {"updates": self._iterate.updates})

    @np.errstate(all="ignore")
    def observe(self, observation: Observation) -> None:
        layout, iterate, sample = self._layout, self._iterate, self._sample(observation)
        missed = iterate.updates - (observation.memo or {}).get("updates", iterate.updates)
        iterate.updates += 1
        iterate.lag += (min(missed, 4 * iterate.lag + 16) - iterate.lag) / min(iterate.updates, 8)
        tamed, mistaken = self._scale.add(sample, layout)
        if not self.options.primal_step:
            sample = sample._replace(gradient=tamed)
            iterate.root_squares[mistaken] = 0
        if not self.options.dual_step:
            self._local.values[mistaken] = 0
            self._edge.values[mistaken[layout.ends].any(axis=0)] = 0
        gaps = layout.gaps(sample.x)
        excess = finite((gaps**2).sum(axis=1) - layout.proximity)
        self._local.watch(sample.constraints, norm(sample.jacobian * layout.width), sample.measured[:, None])
        self._edge.watch(excess, 4 * norm(gaps * layout.width), True)
        iterate.violation = float(np.maximum(sample.constraints, 0).sum() + np.maximum(excess, 0).sum())
        slot = Slot(observation.slot, sample, gaps, excess, iterate.x if missed else sample.x)
        weighted = (self._local.values * sample.constraints).sum() + 2 * self._edge.values @ excess
        self._feasibility.add(layout, sample.x, float(weighted), self._constraint_force(slot))
        self._step(slot)

    def _constraint_force(self, slot: Slot) -> Floats:
        # Both ends of an edge hold its multiplier, so each edge stands in the Lagrangian twice.
        local = np.einsum("nm,nmd->nd", self._local.values, slot.sample.jacobian)
        return finite(local + 4 * self._layout.pull(self._edge.values[:, None] * slot.gaps))

    def _lagrangian_gradient(self, slot: Slot) -> Floats:
        """∇L, which is also added to the sums of squares."""
        gradient = slot.sample.gradient + self._constraint_force(slot)
        self._iterate.root_squares = np.minimum(np.hypot(self._iterate.root_squares, gradient), HUGE)
        return gradient

    def _default_primal_steps(self, per_coordinate: bool) -> Floats:
        """A share of the box over the root of the summed squared gradients, for each agent or each coordinate."""
        width = self._layout.width
        roots = self._iterate.root_squares * width
        whole = norm(roots)[:, None] / np.sqrt(np.count_nonzero(width) or 1)
        roots = np.hypot(roots, 0.1 * whole) if per_coordinate else whole
        return finite(BOX_SHARE * width * (width / np.maximum(roots, 1e-3 * self._scale.value()[:, None])))

    def _descend(self, slot: Slot, gradient: Floats, steps: Floats | float) -> None:
        move = finite(steps * gradient) / (1 + self._iterate.lag)
        self._iterate.x = self._layout.clip(slot.origin - move)

    def _ascend(self, slot: Slot, primal_steps: Floats | float, leak: float = 0.0) -> None:
        """λ ← [λ + μ·(g − leak·λ)]⁺ on every constraint and edge."""
        layout, scale, given = self._layout, self._scale.value(), self.options.dual_step
        steps = np.broadcast_to(primal_steps, layout.shape)
        # How far the constraints would give way if their gradients were as steep as they lately have been.
        softness = (steps / np.maximum(layout.width, TINY) / np.maximum(layout.width, TINY)).max(axis=1)
        crowding = np.maximum(layout.around(np.sign(self._edge.values)) + (self._local.values > 0).sum(axis=1), 1)
        give = softness * np.sqrt(crowding)
        families = [(self._local, slot.sample.constraints, scale[:, None], give[:, None])]
        if layout.edges:
            families.append((self._edge, slot.excess, scale[layout.ends].min(axis=0), give[layout.ends].mean(axis=0)))
        for multipliers, violation, unit, yields in families:
            step = given or multipliers.default_step(violation, unit, yields * multipliers.slope**2)
            change = step * (violation - leak * multipliers.values) / (1 + self._iterate.lag)
            multipliers.ascend(change, None if given and not self._feasibility.impossible else unit)

    @np.errstate(all="ignore")
    def change(self, problem: BoxT) -> None:
        before, after, iterate = self._layout, self._lay_out(problem), self._iterate
        self.problem, self._layout = problem, after
        agents, axes = origins(before.agents, after.agents), origins(range(before.shape[1]), range(after.shape[1]))
        x = carry(iterate.x, axes, after.lower + self._start * after.width)
        iterate.x = after.clip(carry(x, agents, x.mean(axis=0)[:, None], axis=0))
        roots = carry(iterate.root_squares, axes)
        iterate.root_squares = carry(roots, agents, np.median(roots, axis=0)[:, None], axis=0)
        self._scale.change(agents)
        self._local.change(agents, axis=0)
        self._local.change(origins(range(before.constraints), range(after.constraints)), axis=1)
        self._edge.change(origins(before.edges, after.edges), axis=0)
        self._feasibility = Feasibility(after)

    def _parts(self) -> dict[str, Saved]:
        names = "iterate", "scale", "local", "edge", "feasibility"
        return {name: getattr(self, f"_{name}") for name in names}

    def save(self) -> Json:
        return {name: part.save() for name, part in self._parts().items()}

    def load(self, state: Json) -> None:
        for name, part in self._parts().items():
            part.load(state[name])

    def status(self) -> Json:
        alerts = self.alerts()
        return {"overloaded": bool(alerts)} | ({"message": alerts[0].message} if alerts else {})

    def gauges(self) -> dict[str, float]:
        return {
            "backlog": float(np.maximum(self._local.totals, 0).sum()),
            "violation": self._iterate.violation,
            "multiplier": float(max(self._local.values.max(initial=0), self._edge.values.max(initial=0))),
        }

    def alerts(self) -> list[Alert]:
        message = "Overload: no decision within the bounds can meet the constraints, so their violation adds up."
        return [Alert("overload", message)] if self._feasibility.impossible else []
