"""What the convex and consensus learners do alike.

N, D   agents, and the dimensions of each one's decision x
M      constraints g per agent, each with a multiplier λ
K      edges, each with the constraint ‖x_i − x_j‖² ≤ γ and its multiplier
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mecbo._core.controller import Controller
from mecbo._core.records import Alert, Observation, Proposal, Suggestion
from mecbo.saddle._arrays import HUGE, TINY, StatePart, finite, old_positions, reindex
from mecbo.saddle._convex.agents import AgentGraph, Feasibility, FeedbackArrays, norm
from mecbo.saddle._convex.problem import BoxProblem
from mecbo.saddle._convex.steps import CostScale, Multipliers
from mecbo.typing import Floats, Json

BOX_SHARE = 0.1  # how far the first default step goes

BoxT = TypeVar("BoxT", bound=BoxProblem)


class Iterate(StatePart):
    """The next decision, and what sizes the steps from it."""

    def __init__(self, graph: AgentGraph, start: float) -> None:
        self.x = graph.clip(np.broadcast_to(graph.lower + start * graph.width, graph.shape))
        self.root_squares = np.zeros(graph.shape)  # √Σ(∇L)²
        self.updates = 0
        self.lag = 0.0
        self.violation = 0.0


class ObservedSlot(NamedTuple):
    """An observation, ready for a step."""

    number: int
    sample: FeedbackArrays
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
        self._graph = graph = self._agent_graph(problem)
        self._start = 0.5 if options.start is None else options.start
        self._iterate = Iterate(graph, self._start)
        self._scale = CostScale(graph.shape[0])
        self._local = Multipliers((graph.shape[0], graph.constraints), options.initial_multiplier)
        self._edge = Multipliers((len(graph.edges),), options.initial_multiplier)
        self._feasibility = Feasibility(graph)

    @abstractmethod
    def _agent_graph(self, problem: BoxT) -> AgentGraph: ...

    @abstractmethod
    def _decision(self, x: Floats) -> Json: ...

    @abstractmethod
    def _sample(self, observation: Observation) -> FeedbackArrays: ...

    @abstractmethod
    def _step(self, slot: ObservedSlot) -> None: ...

    def suggest(self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator) -> Proposal:
        return Proposal(self._decision(self._iterate.x), {"updates": self._iterate.updates})

    @np.errstate(all="ignore")
    def observe(self, observation: Observation) -> None:
        graph, iterate, sample = self._graph, self._iterate, self._sample(observation)
        missed = iterate.updates - (observation.memo or {}).get("updates", iterate.updates)
        iterate.updates += 1
        iterate.lag += (min(missed, 4 * iterate.lag + 16) - iterate.lag) / min(iterate.updates, 8)
        clipped, mistaken = self._scale.add(sample, graph)
        if not self.options.primal_step:
            sample = sample._replace(gradient=clipped)
            iterate.root_squares[mistaken] = 0
        if not self.options.dual_step:
            self._local.values[mistaken] = 0
            self._edge.values[mistaken[graph.ends].any(axis=0)] = 0
        gaps = graph.gaps(sample.x)
        excess = finite((gaps**2).sum(axis=1) - graph.proximity)
        self._local.watch(sample.constraints, norm(sample.jacobian * graph.width), sample.measured[:, None])
        self._edge.watch(excess, 4 * norm(gaps * graph.width), True)
        iterate.violation = float(np.maximum(sample.constraints, 0).sum() + np.maximum(excess, 0).sum())
        slot = ObservedSlot(observation.slot, sample, gaps, excess, iterate.x if missed else sample.x)
        weighted = (self._local.values * sample.constraints).sum() + 2 * self._edge.values @ excess
        self._feasibility.add(graph, sample.x, float(weighted), self._constraint_gradient(slot))
        self._step(slot)

    def _constraint_gradient(self, slot: ObservedSlot) -> Floats:
        # Both ends of an edge hold its multiplier, so each edge stands in the Lagrangian twice.
        local = np.einsum("nm,nmd->nd", self._local.values, slot.sample.jacobian)
        return finite(local + 4 * self._graph.pull(self._edge.values[:, None] * slot.gaps))

    def _lagrangian_gradient(self, slot: ObservedSlot) -> Floats:
        """∇L, which is also added to the sums of squares."""
        gradient = slot.sample.gradient + self._constraint_gradient(slot)
        self._iterate.root_squares = np.minimum(np.hypot(self._iterate.root_squares, gradient), HUGE)
        return gradient

    def _default_primal_steps(self, per_coordinate: bool) -> Floats:
        """A share of the box over the root of the summed squared gradients, for each agent or each coordinate."""
        width = self._graph.width
        roots = self._iterate.root_squares * width
        whole = norm(roots)[:, None] / np.sqrt(np.count_nonzero(width) or 1)
        roots = np.hypot(roots, 0.1 * whole) if per_coordinate else whole
        return finite(BOX_SHARE * width * (width / np.maximum(roots, 1e-3 * self._scale.value()[:, None])))

    def _descend(self, slot: ObservedSlot, gradient: Floats, steps: Floats | float) -> None:
        move = finite(steps * gradient) / (1 + self._iterate.lag)
        self._iterate.x = self._graph.clip(slot.origin - move)

    def _ascend(self, slot: ObservedSlot, primal_steps: Floats | float, leak: float = 0.0) -> None:
        """λ ← [λ + μ·(g − leak·λ)]⁺ on every constraint and edge."""
        graph, scale, given = self._graph, self._scale.value(), self.options.dual_step
        steps = np.broadcast_to(primal_steps, graph.shape)
        # How far the constraints would give way if their gradients were as steep as they lately have been.
        softness = (steps / np.maximum(graph.width, TINY) / np.maximum(graph.width, TINY)).max(axis=1)
        crowding = np.maximum(graph.around(np.sign(self._edge.values)) + (self._local.values > 0).sum(axis=1), 1)
        give = softness * np.sqrt(crowding)
        families = [(self._local, slot.sample.constraints, scale[:, None], give[:, None])]
        if graph.edges:
            families.append((self._edge, slot.excess, scale[graph.ends].min(axis=0), give[graph.ends].mean(axis=0)))
        for multipliers, violation, unit, yields in families:
            step = given or multipliers.default_step(violation, unit, yields * multipliers.slope**2)
            change = step * (violation - leak * multipliers.values) / (1 + self._iterate.lag)
            multipliers.ascend(change, None if given and not self._feasibility.impossible else unit)

    @np.errstate(all="ignore")
    def change(self, problem: BoxT) -> None:
        before, after, iterate = self._graph, self._agent_graph(problem), self._iterate
        self.problem, self._graph = problem, after
        agents, axes = (
            old_positions(before.agents, after.agents),
            old_positions(range(before.shape[1]), range(after.shape[1])),
        )
        x = reindex(iterate.x, axes, after.lower + self._start * after.width)
        iterate.x = after.clip(reindex(x, agents, x.mean(axis=0)[:, None], axis=0))
        roots = reindex(iterate.root_squares, axes)
        iterate.root_squares = reindex(roots, agents, np.median(roots, axis=0)[:, None], axis=0)
        self._scale.change(agents)
        self._local.change(agents, axis=0)
        self._local.change(old_positions(range(before.constraints), range(after.constraints)), axis=1)
        self._edge.change(old_positions(before.edges, after.edges), axis=0)
        self._feasibility = Feasibility(after)

    def _parts(self) -> dict[str, StatePart]:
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
