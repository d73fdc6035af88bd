"""The errors that a caller can cause, and so can mend."""

import importlib
from importlib.util import find_spec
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
        raise _missing(error.name, extra, feature) from error


def require_extra(package: str, extra: str, feature: str) -> None:
    """As `import_extra`, for a package that only another process will load."""
    if find_spec(package) is None:
        raise _missing(package, extra, feature)


def _missing(package: str | None, extra: str, feature: str) -> MissingExtra:
    return MissingExtra(
        f'{feature} needs {package}, which is not installed. In a clone of mecbo, run: pip install ".[{extra}]"'
    )
