"""Compiles inner loops with Numba, and keeps the result on disk."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

# No fastmath: the order of a sum would depend on where its arrays lie, and two replicas would round differently.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: FunctionT) -> FunctionT:
    """Compile at the first call. A kernel may call those of its own folder and of this one."""
    # Numba checks its cache against the function's own file only, and would miss a change in one that it calls.
    function.__qualname__ += "_" + _digest(Path(inspect.getfile(function)).parent)
    try:
        return cast(FunctionT, njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder can be written, so each process compiles for itself
        return cast(FunctionT, njit(**_OPTIONS)(function))


@cache
def _digest(folder: Path) -> str:
    sources = (path.read_bytes() for each in (folder, Path(__file__).parent) for path in sorted(each.glob("*.py")))
    return hashlib.sha256(b"".join(source for source in sources if b"@kernel" in source)).hexdigest()[:8]
