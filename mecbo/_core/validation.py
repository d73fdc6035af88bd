"""Field types that all problem kinds share, and the step from pydantic's errors to ours."""

import math
import re
from collections.abc import Collection, Iterable
from decimal import Decimal
from fractions import Fraction
from functools import cache
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, TypeAdapter, ValidationError, with_config
from pydantic_core import ErrorDetails, SchemaValidator

from mecbo._core.errors import InvalidInput, quote

# A product of three such numbers is still a finite double.
LARGEST = 1e100
# Slots stay exact as doubles, in NumPy and in a browser.
LAST_SLOT = 2**53 - 1

_SCALARS = frozenset({float, int, str, bool})
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")


def is_printable(text: str) -> bool:
    """Unlike `str.isprintable`, it allows every kind of space, and the joiners of Persian and of emoji."""
    return not _UNPRINTABLE.search(text)


def _printable(name: str) -> str:
    if not is_printable(name):
        raise ValueError("must hold only printable characters")
    return name


Name = Annotated[str, Field(min_length=1, max_length=128), AfterValidator(_printable)]
Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
NonNegative = Annotated[float, Field(ge=0, le=LARGEST)]
Positive = Annotated[float, Field(ge=1 / LARGEST, le=LARGEST)]
Seed = Annotated[int, Field(ge=0, le=2**63 - 1)]
Slot = Annotated[int, Field(ge=0, le=LAST_SLOT)]

_STRICT = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)
strict = with_config(_STRICT)


class Schema(BaseModel):
    """A definition: frozen, with no unknown field and no text read as a number."""

    model_config = ConfigDict(**_STRICT, frozen=True, serialize_by_alias=True)


def parse(shape: Any, value: object, field: str = "") -> Any:
    """Check `value` against a type. `field` is where it stands in the request."""
    try:
        return _validator(shape).validate_python(value)
    except ValidationError as error:
        raise _explain(error.errors(include_url=False), field) from None


def plain(value: Any) -> Any:
    """`value` as JSON would carry it, so that Python callers may pass tuples, NumPy values and any real number."""
    if isinstance(value, dict):
        return {key: item if type(item) in _SCALARS else plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [item if type(item) in _SCALARS else plain(item) for item in value]
    if isinstance(value, Decimal | Fraction | np.longdouble):
        return _as_float(value)
    if isinstance(value, np.ndarray):
        return (value.astype(float) if value.dtype == np.longdouble else value).tolist()
    return value.item() if isinstance(value, np.generic) else value


def _as_float(number: Any) -> float:
    try:
        return float(number)
    except (OverflowError, ValueError):  # too large, or a signalling NaN: left for the field's own check to refuse
        return math.nan


def require_unique(names: Iterable[object], field: str) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise InvalidInput(field, f"{quote(name)} is repeated")
        seen.add(name)


def require_known(names: Iterable[str], known: Collection[str], field: str, noun: str) -> None:
    for name in names:
        if name not in known:
            raise InvalidInput(field, f"there is no {noun} {quote(name)}")


def path(*steps: str | int) -> str:
    """A field's place in a request, such as `problem.devices[0].power_w`."""
    text = ""
    for step in steps:
        if isinstance(step, int):
            text += f"[{step}]"
        elif step:
            shown = step if step.isprintable() and len(step) <= 512 else quote(step)
            text += f".{shown}" if text else shown
    return text


@cache
def _validator(shape: Any) -> SchemaValidator:
    has_config = isinstance(shape, type) and (issubclass(shape, BaseModel) or hasattr(shape, "__pydantic_config__"))
    schema = TypeAdapter(shape, config=None if has_config else _STRICT).core_schema
    return SchemaValidator(_failing_fast(schema), None if has_config else {"strict": True, "allow_inf_nan": False})


def _failing_fast(schema: Any) -> Any:
    """Only one error is shown, and listing half a million bad items would take seconds and hundreds of megabytes."""
    if isinstance(schema, list):
        return [_failing_fast(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    copy = {key: _failing_fast(item) for key, item in schema.items()}
    return copy | {"fail_fast": True} if schema.get("type") in ("list", "dict") else copy


_BOUNDS = {
    "greater_than": ("gt", "above"),
    "greater_than_equal": ("ge", "at least"),
    "less_than": ("lt", "below"),
    "less_than_equal": ("le", "at most"),
}
_CAUSES = {
    "missing": "is required",
    "extra_forbidden": "is not a known field",
    "model_type": "must be an object",
    "dict_type": "must be an object",
    "string_unicode": "holds a lone surrogate, which is not Unicode text",
}


def _explain(errors: list[ErrorDetails], field: str) -> InvalidInput:
    # A misspelt field is both unknown and missing; the unknown name is the one to show.
    error = next((each for each in errors if each["type"] == "extra_forbidden"), errors[0])
    where = path(field, *(step for step in error["loc"] if step != "[key]"))
    kind, details, given = error["type"], error.get("ctx", {}), error["input"]
    inner = details.get("error")
    if isinstance(inner, InvalidInput):
        return InvalidInput(path(where, inner.field), inner.cause)
    where = where or "body"
    if kind in _CAUSES:
        return InvalidInput(where, _CAUSES[kind])
    if kind in _BOUNDS:
        key, words = _BOUNDS[kind]
        bound = details[key]
        cause = f"must be {words} {bound:g}" if isinstance(bound, float) else f"must be {words} {bound}"
        if bound == 1 / LARGEST and isinstance(given, int | float) and given <= 0:
            cause = "must be above zero"
    elif kind == "float_type" and type(given) is int:
        cause = f"must be at most {LARGEST:g} in size"
    else:
        cause = str(inner) if inner else re.sub(r"^\w+ should", "must", error["msg"]).replace(" after validation", "")
    return InvalidInput(where, cause + _instead(given))


def _instead(given: object) -> str:
    if given is None or isinstance(given, bool):
        return ", not " + {None: "null", True: "true", False: "false"}[given]
    if isinstance(given, str | float) or (isinstance(given, int) and given.bit_length() < 128):
        return f", not {quote(given, 60)}"
    return ""
