"""SIGTERM stops a command as Ctrl-C does, so that it cleans up."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

_terminated = False


@contextmanager
def interrupt_on_sigterm() -> Iterator[None]:
    global _terminated
    before = signal.signal(signal.SIGTERM, _interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
        _terminated = False


def stop_if_terminated() -> None:
    """Python drops an interrupt that lands in a finaliser. A person would press Ctrl-C again; a supervisor does not."""
    if _terminated:
        raise KeyboardInterrupt


def _interrupt(*_: object) -> None:
    global _terminated
    _terminated = True
    raise KeyboardInterrupt
