"""MOSP and TAOSP for any convex problem, and the distributed saddle-point method for consensus.

N, D   agents, and the dimensions of each one's decision x
M      constraints g per agent, each with a multiplier λ
K      edges, each with the constraint ‖x_i − x_j‖² ≤ γ and its multiplier
L      the slot's Lagrangian, f(x) + λ·g(x)
P      the projection on the box
"""

from math import sqrt

import numpy as np

from mecbo._core.records import Observation
from mecbo.saddle._arrays import TINY, named
from mecbo.saddle._convex.agents import AgentGraph, FeedbackArrays, norm
from mecbo.saddle._convex.controller import BOX_SHARE, BoxController, ObservedSlot
from mecbo.saddle._convex.problem import ConsensusProblem, ConvexProblem
from mecbo.saddle._options import MospOptions, PrimalDualOptions, TaospOptions
from mecbo.typing import Floats, Json

_CLOSEST = 1e-3  # of the box's diagonal


class ConvexController(BoxController[ConvexProblem]):
    problem_kind = "convex"

    def _agent_graph(self, problem: ConvexProblem) -> AgentGraph:
        return AgentGraph(problem, [""])

    def _decision(self, x: Floats) -> Json:
        return {"x": x[0].tolist()}

    def _sample(self, observation: Observation) -> FeedbackArrays:
        return self._graph.sample({"": observation.decision}, {"": observation.feedback}, self._iterate.x)

    def status(self) -> Json:
        backlog = np.maximum(self._local.totals[0], 0).tolist()
        learned = {"backlog": backlog, "multipliers": self._local.values[0].tolist()}
        return self._decision(self._iterate.x) | learned | super().status()


class Mosp(ConvexController):
    """`mosp`: λ ← [λ + μ·g(x_t)]⁺, then x minimises ∇f·(x − x_t) + λ·g(x) + ‖x − x_t‖²/2α on the box.

    g is rebuilt from its value, Jacobian and curvature, which is exact for sums of one-variable quadratics.
    Parameters: `MospOptions`: `primal_step` (α), `dual_step` (μ) and `restart_every`.
    Source: Chen, Ling and Giannakis (2017), "An online convex optimization approach to proactive network resource
    allocation".

    The least x² with x ≥ 1:

    >>> from mecbo import Learner
    >>> learner = Learner({"kind": "convex", "lower": [0], "upper": [5], "constraints": 1}, "mosp", seed=1)
    >>> for _ in range(200):
    ...     answer = learner.suggest()
    ...     (x,) = answer.decision["x"]
    ...     learner.observe(answer, cost=x**2, gradient=[2 * x], constraints=[1 - x], jacobian=[[-1]])
    >>> round(x, 1)
    1.0
    """

    options_type = MospOptions

    def _step(self, slot: ObservedSlot) -> None:
        given, period = self.options.primal_step, self.options.restart_every
        self._ascend(slot, given or self._default_primal_steps(per_coordinate=False))
        if period and (slot.number + 1) % period == 0:
            self._local.values[:] = 0
        gradient = self._lagrangian_gradient(slot)
        steps = given or self._default_primal_steps(per_coordinate=False)
        curvature = np.einsum("nm,nmd->nd", self._local.values, slot.sample.curvature)
        self._descend(slot, gradient, 1 / (1 / steps + curvature))


class Taosp(ConvexController):
    """`taosp`, the thing-adaptive online saddle-point method.

        x ← P(x − η·∇L/√H), with H = δ + Σ(∇L)² per coordinate
        λ ← [(1 − μθ)·λ + μ·g]⁺

    Parameters: `TaospOptions`: `primal_step` (η), `dual_step` (μ), `regularisation` (θ) and `offset` (δ).
    Source: Chen, Ling, Shen and Giannakis (2018), "Heterogeneous online learning for 'thing-adaptive' fog computing
    in IoT", (11) to (14).

    The least x² with x ≥ 1:

    >>> from mecbo import Learner
    >>> learner = Learner({"kind": "convex", "lower": [0], "upper": [5], "constraints": 1}, "taosp", seed=1)
    >>> for _ in range(200):
    ...     answer = learner.suggest()
    ...     (x,) = answer.decision["x"]
    ...     learner.observe(answer, cost=x**2, gradient=[2 * x], constraints=[1 - x], jacobian=[[-1]])
    >>> round(x, 1)
    1.0
    """

    options_type = TaospOptions

    def _step(self, slot: ObservedSlot) -> None:
        options, gradient = self.options, self._lagrangian_gradient(slot)
        if options.primal_step or options.offset:
            roots = np.hypot(self._iterate.root_squares, sqrt(options.offset) if options.offset else TINY)
            steps = (options.primal_step or BOX_SHARE * self._graph.width) / roots
        else:
            steps = self._default_primal_steps(per_coordinate=True)
        self._descend(slot, gradient, steps)
        self._ascend(slot, steps, leak=options.regularisation)


class DistributedSaddlePoint(BoxController[ConsensusProblem]):
    """`distributed-saddle-point`: projected Euler steps of the saddle-point dynamics.

        ẋ_i = −ε·∂L/∂x_i,   λ̇_i = ε·g_i,   μ̇_ij = ε·(‖x_i − x_j‖² − γ)

    An agent's step reads its own feedback, its neighbours' decisions, and the multipliers of its own edges.
    Parameters: `PrimalDualOptions`. The paper's one step ε is `primal_step` and `dual_step` set equal.
    Source: Paternain, Lee, Zavlanos and Ribeiro, "Constrained online learning in networks with sublinear regret
    and fit", (17) and (18).

    Two agents that want −2 and 2, and must stay within 2 of each other:

    >>> from mecbo import Learner
    >>> graph = {"agents": ["a", "b"], "edges": [["a", "b"]], "proximity": 4}
    >>> learner = Learner({"kind": "consensus", "lower": [-5], "upper": [5], **graph}, seed=1)
    >>> for _ in range(200):
    ...     answer = learner.suggest()
    ...     gaps = {name: answer.decision[name]["x"][0] - wish for name, wish in (("a", -2), ("b", 2))}
    ...     learner.observe(answer, agents={name: {"cost": d**2, "gradient": [2 * d]} for name, d in gaps.items()})
    >>> [round(point["x"][0], 1) for point in answer.decision.values()]
    [-1.0, 1.0]
    """

    problem_kind = "consensus"
    options_type = PrimalDualOptions

    def _agent_graph(self, problem: ConsensusProblem) -> AgentGraph:
        proximity = problem.proximity
        if not proximity and not self.options.dual_step:
            # Exact agreement has no finite multiplier, and a growing one would freeze the agents where they stand.
            proximity = float(norm(_CLOSEST * np.subtract(problem.upper, problem.lower))) ** 2
        return AgentGraph(problem, problem.agents, problem.edges, proximity)

    def _decision(self, x: Floats) -> Json:
        return {name: {"x": point} for name, point in zip(self._graph.agents, x.tolist(), strict=True)}

    def _sample(self, observation: Observation) -> FeedbackArrays:
        return self._graph.sample(observation.decision, observation.feedback["agents"], self._iterate.x)

    def _step(self, slot: ObservedSlot) -> None:
        gradient = self._lagrangian_gradient(slot)
        # The edges' multipliers add a known curvature, which a default step must stay under.
        curvature = 8 * self._graph.around(self._edge.values)[:, None]
        steps = self.options.primal_step or 1 / (1 / self._default_primal_steps(per_coordinate=False) + curvature)
        self._descend(slot, gradient, steps)
        self._ascend(slot, steps)

    def _distances(self) -> Floats:
        return norm(self._graph.gaps(self._iterate.x))

    def status(self) -> Json:
        graph, distances = self._graph, self._distances()
        farthest = np.zeros(len(graph.agents))
        np.maximum.at(farthest, graph.ends.ravel(), np.tile(distances, 2))
        edges = zip(self.problem.edges, distances.tolist(), self._edge.values.tolist(), strict=True)
        return {
            "backlog": named(graph.agents, np.maximum(self._local.totals, 0)),
            "multipliers": named(graph.agents, self._local.values),
            "disagreement": named(graph.agents, farthest),
            "edges": [{"agents": list(ends), "distance": gap, "multiplier": value} for ends, gap, value in edges],
        } | super().status()

    def gauges(self) -> dict[str, float]:
        return super().gauges() | {"disagreement": float(self._distances().max(initial=0))}
