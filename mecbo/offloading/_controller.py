"""The base of every offloading controller."""

from typing import Any, ClassVar

from mecbo._core.controller import Controller
from mecbo._core.errors import InvalidInput
from mecbo._core.records import Observation
from mecbo._core.validation import path
from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._schema import KNOBS
from mecbo.offloading._space import Space

_CANNOT = "this controller cannot honour that; structured-tvbo can"


class _ProblemSpace:
    """Unlike a property, this gives way to a subclass that keeps an attribute of its own under the same name."""

    def __get__(self, controller: Any, owner: type | None = None) -> Space:
        return controller.problem.space if controller is not None else self  # type: ignore[return-value]


class OffloadingController(Controller[OffloadingProblem]):
    """The class to extend for a controller of offloading problems.

    Attributes:
        space: The current problem as arrays; see `Space`.
        honours_constraints: Set it if the controller keeps to `budgets` and a `guardrail`.
            Without it, a problem that has either is refused, so that neither is ignored in silence.
        honours: Which of these it copes with; each of the others is refused by name.
            `"no_knobs"`: devices without `power_w` or `cpu_hz`. `Space` does all that this takes.
            `"failed"`: a device's `failed` in feedback, and `failure_cost`. See `OffloadingProblem.charge`.
            `"capacity"`: see `OffloadingProblem.within_capacity`.
            `"switch_cost"`.

    >>> from mecbo import Proposal
    >>> class FirstAllowed(OffloadingController):
    ...     def suggest(self, slot, context, pending, rng):
    ...         space, known = self.space, self.space.context_arrays(context)
    ...         return Proposal(space.decision(known.active, known.allowed.argmax(1), space.power.high, space.cpu.high))
    ...     def observe(self, observation): pass
    ...     def save(self): return {}
    ...     def load(self, state): pass
    """

    problem_kind = "offloading"
    honours_constraints: ClassVar[bool] = False
    honours: ClassVar[frozenset[str]] = frozenset()
    space = _ProblemSpace()

    def check_problem(self, problem: OffloadingProblem) -> None:
        for field, asked, honoured in (
            ("budgets", problem.budgets, self.honours_constraints),
            ("guardrail", problem.guardrail, self.honours_constraints),
            ("failure_cost", problem.failure_cost is not None, "failed" in self.honours),
            ("capacity", problem.capacity, "capacity" in self.honours),
            ("switch_cost", problem.switch_cost, "switch_cost" in self.honours),
        ):
            if asked and not honoured:
                raise InvalidInput(f"problem.{field}", _CANNOT)
        if "no_knobs" not in self.honours:
            for name, knob in zip(KNOBS, (problem.space.power, problem.space.cpu), strict=True):
                if not knob.exists.all():
                    field = path("problem.devices", int(knob.exists.argmin()), name)
                    raise InvalidInput(field, "is required by this controller; structured-tvbo does without")

    def check_observation(self, observation: Observation) -> None:
        if "failed" not in self.honours and (lost := self.problem.lost(observation.feedback)):
            raise InvalidInput(path("devices", lost[0], "failed"), _CANNOT)
