"""What a caller may say about a log: which column is which, and what it calls the targets."""

from collections.abc import Iterable

from mecbo import InvalidInput
from mecbo.validation import path, quote

_FORMS = {"column": "FIELD=TITLE, such as delay_s=latency", "alias": "NAME=LOGGED, such as edge-1=10.0.0.5:8080"}


def read_log_choices(given: Iterable[tuple[str, str]]) -> tuple[dict[str, str], dict[str, str]]:
    """The `columns` and `aliases` of `Problem.read_log`, from a query's parameters."""
    choices: dict[str, dict[str, str]] = {name: {} for name in _FORMS}
    for name, text in given:
        if name not in _FORMS:
            raise InvalidInput(path(name) or "query", f"is not a known parameter; this route takes {', '.join(_FORMS)}")
        ours, _, theirs = text.partition("=")
        if not (ours and theirs):
            raise InvalidInput(name, f"must be {_FORMS[name]}, not {quote(text)}")
        key, value = (ours, theirs) if name == "column" else (theirs, ours)
        if choices[name].setdefault(key, value) != value:
            raise InvalidInput(name, f"{quote(key)} is given twice")
    return choices["column"], choices["alias"]
