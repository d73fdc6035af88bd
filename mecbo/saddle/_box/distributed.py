"""The distributed online saddle-point method."""

import numpy as np

from mecbo._core.records import Observation
from mecbo.saddle._arrays import named
from mecbo.saddle._box.controller import BoxController, Slot
from mecbo.saddle._box.layout import Layout, Sample, norm
from mecbo.saddle._box.problem import ConsensusProblem
from mecbo.saddle._options import PrimalDualOptions
from mecbo.typing import Floats, Json

_CLOSEST = 1e-3  # of the box's diagonal


class DistributedSaddlePoint(BoxController[ConsensusProblem]):
    """Euler steps of ẋ_i = −ε·∂L/∂x_i, λ̇_i = ε·f_i and μ̇_ij = ε·(‖x_i − x_j‖² − γ), each projected.

    An agent's step reads its own feedback, its neighbours' decisions, and the multipliers of its own edges.
    The paper's one step is `primal_step` and `dual_step` set equal.

    Paternain, Lee, Zavlanos and Ribeiro, "Constrained online learning in networks with sublinear regret and fit".
    """

    problem_kind = "consensus"
    options_type = PrimalDualOptions

    def _lay_out(self, problem: ConsensusProblem) -> Layout:
        proximity = problem.proximity
        if not proximity and not self.options.dual_step:
            # Exact agreement has no finite multiplier, and a growing one would freeze the agents where they stand.
            proximity = float(norm(_CLOSEST * np.subtract(problem.upper, problem.lower))) ** 2
        return Layout(problem, problem.agents, problem.edges, proximity)

    def _decision(self, x: Floats) -> Json:
        return {name: {"x": point} for name, point in zip(self._layout.agents, x.tolist(), strict=True)}

    def _sample(self, observation: Observation) -> Sample:
        return self._layout.sample(observation.decision, observation.feedback["agents"], self._iterate.x)

    def _step(self, slot: Slot) -> None:
        gradient = self._lagrangian_gradient(slot)
        # The edges' multipliers add a known curvature, which a default step must stay under.
        bend = 8 * self._layout.around(self._edge.values)[:, None]
        steps = self.options.primal_step or 1 / (1 / self._default_primal_steps(per_coordinate=False) + bend)
        self._descend(slot, gradient, steps)
        self._ascend(slot, steps)

    def _distances(self) -> Floats:
        return norm(self._layout.gaps(self._iterate.x))

    def status(self) -> Json:
        layout, distances = self._layout, self._distances()
        farthest = np.zeros(len(layout.agents))
        np.maximum.at(farthest, layout.ends.ravel(), np.tile(distances, 2))
        edges = zip(self.problem.edges, distances.tolist(), self._edge.values.tolist(), strict=True)
        return {
            "backlog": named(layout.agents, np.maximum(self._local.totals, 0)),
            "multipliers": named(layout.agents, self._local.values),
            "disagreement": named(layout.agents, farthest),
            "edges": [{"agents": list(ends), "distance": gap, "multiplier": value} for ends, gap, value in edges],
        } | super().status()

    def gauges(self) -> dict[str, float]:
        return super().gauges() | {"disagreement": float(self._distances().max(initial=0))}
