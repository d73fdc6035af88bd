"""Keeps a GP's numerics on the calling thread, without making other threads wait."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import torch
from threadpoolctl import ThreadpoolController


@contextmanager
def single_threaded() -> Iterator[None]:
    """Sums are then taken in one order, and no pool spins between the many tiny operations."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _BLAS_LIMIT:
            yield
    finally:
        torch.set_num_threads(threads)


class _SharedLimit:
    """BLAS has one thread count for the process, so the first caller lowers it and the last restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit.enter_context(_optimisers_blas().limit(limits=1))
            self._callers += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.close()


@cache
def _optimisers_blas() -> ThreadpoolController:
    """SciPy's. Where NumPy brings a BLAS of its own, that one is left alone for whoever else is computing."""
    blas = ThreadpoolController().select(user_api="blas")
    paths = [Path(each["filepath"]) for each in blas.info()]
    return blas.select(filepath=[str(path) for path in paths if not path.parent.name.startswith("numpy")])


_BLAS_LIMIT = _SharedLimit()
