"""The errors that a caller can cause, and so can mend."""

import importlib
from types import ModuleType


class InvalidInput(ValueError):
    """Input that was refused. Nothing has changed."""

    def __init__(self, field: str, cause: str) -> None:
        super().__init__(field, cause)
        self.field = field
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.field}: {self.cause.rstrip('.')}."


class MissingExtra(ImportError):
    """A feature needs packages that this installation left out."""


def quote(text: object, limit: int = 140) -> str:
    """A user's value, short and with nothing unprintable, for use in a message."""
    shown = repr(text)
    return shown if len(shown) <= limit else shown[:limit] + "…"


def import_extra(module: str, extra: str, feature: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtra(
            f'{feature} needs {error.name}, which is not installed. In a clone of mecbo, run: pip install ".[{extra}]"'
        ) from error
