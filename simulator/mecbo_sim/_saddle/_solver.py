"""CVXPY, which only the references need."""

import warnings
from typing import Any

from mecbo.hosting import import_extra


def cvxpy() -> Any:
    return import_extra("cvxpy", "sim", "Computing a reference optimum")


def solved(problem: Any, solver: str = "CLARABEL", **options: Any) -> bool:
    """Solve it. False means that it is infeasible."""
    with warnings.catch_warnings():
        # Clarabel's "inaccurate" is still within 5e-5.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.solve(solver=solver, **options)
    return problem.status in cvxpy().settings.SOLUTION_PRESENT
