"""MOSP and TAOSP for any convex cost and constraints. The routing forms cite the papers."""

from math import sqrt

import numpy as np

from mecbo._core.records import Observation
from mecbo.saddle._arrays import TINY
from mecbo.saddle._box.controller import BOX_SHARE, BoxController, Slot
from mecbo.saddle._box.layout import Layout, Sample
from mecbo.saddle._box.problem import ConvexProblem
from mecbo.saddle._options import MospOptions, TaospOptions
from mecbo.typing import Floats, Json


class ConvexController(BoxController[ConvexProblem]):
    problem_kind = "convex"

    def _lay_out(self, problem: ConvexProblem) -> Layout:
        return Layout(problem, [""])

    def _decision(self, x: Floats) -> Json:
        return {"x": x[0].tolist()}

    def _sample(self, observation: Observation) -> Sample:
        return self._layout.sample({"": observation.decision}, {"": observation.feedback}, self._iterate.x)

    def status(self) -> Json:
        backlog = np.maximum(self._local.totals[0], 0).tolist()
        learned = {"backlog": backlog, "multipliers": self._local.values[0].tolist()}
        return self._decision(self._iterate.x) | learned | super().status()


class Mosp(ConvexController):
    """λ ← [λ + μ·g(x_t)]⁺, then x minimises ∇f·(x − x_t) + λ·g(x) + ‖x − x_t‖²/2α on the box.

    g is rebuilt from its value, Jacobian and curvature, which is exact for sums of one-variable quadratics.
    """

    options_type = MospOptions

    def _step(self, slot: Slot) -> None:
        given, period = self.options.primal_step, self.options.restart_every
        self._ascend(slot, given or self._default_primal_steps(per_coordinate=False))
        if period and (slot.number + 1) % period == 0:
            self._local.values[:] = 0
        gradient = self._lagrangian_gradient(slot)
        steps = given or self._default_primal_steps(per_coordinate=False)
        bend = np.einsum("nm,nmd->nd", self._local.values, slot.sample.curvature)
        self._descend(slot, gradient, 1 / (1 / steps + bend))


class Taosp(ConvexController):
    """x ← P(x − η·∇L/√H) with H = δ + Σ(∇L)² per coordinate, and λ ← [(1 − μθ)·λ + μ·g(x_t)]⁺."""

    options_type = TaospOptions

    def _step(self, slot: Slot) -> None:
        options, gradient = self.options, self._lagrangian_gradient(slot)
        if options.primal_step or options.offset:
            roots = np.hypot(self._iterate.root_squares, sqrt(options.offset) if options.offset else TINY)
            steps = (options.primal_step or BOX_SHARE * self._layout.width) / roots
        else:
            steps = self._default_primal_steps(per_coordinate=True)
        self._descend(slot, gradient, steps)
        self._ascend(slot, steps, leak=options.regularisation)
