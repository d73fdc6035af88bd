"""The base of every offloading controller."""

from typing import Any, ClassVar

from mecbo._core.controller import Controller
from mecbo._core.errors import InvalidInput
from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._space import Space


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
    space = _ProblemSpace()

    def check_problem(self, problem: OffloadingProblem) -> None:
        for field, asked in (("budgets", problem.budgets), ("guardrail", problem.guardrail)):
            if asked and not self.honours_constraints:
                raise InvalidInput(f"problem.{field}", "this controller cannot honour that; structured-tvbo can")
