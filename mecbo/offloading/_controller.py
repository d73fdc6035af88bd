"""The base of every offloading controller."""

from typing import ClassVar

from mecbo._core.controller import Controller
from mecbo._core.errors import InvalidInput
from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._space import Space


class OffloadingController(Controller[OffloadingProblem]):
    """Refuses budgets and guardrails unless a subclass says that it honours them."""

    problem_kind = "offloading"
    honours_constraints: ClassVar[bool] = False

    @property
    def space(self) -> Space:
        return self.problem.space

    def check_problem(self, problem: OffloadingProblem) -> None:
        for field, asked in (("budgets", problem.budgets), ("guardrail", problem.guardrail)):
            if asked and not self.honours_constraints:
                raise InvalidInput(f"problem.{field}", "this controller cannot honour that; structured-tvbo can")
