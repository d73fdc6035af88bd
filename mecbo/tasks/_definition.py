"""The parts of a tasks problem's definition, and the JSON shapes of one task."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator
from typing_extensions import Required, TypedDict  # noqa: UP035 (pydantic needs this TypedDict before Python 3.12)

from mecbo._core.errors import InvalidInput
from mecbo._core.validation import (
    LARGEST,
    Name,
    NonNegative,
    Number,
    Schema,
    is_printable,
    parse,
    require_unique,
    strict,
)
from mecbo._supervision.holdout import Holdout

LOCAL = "local"
DELAY = "delay_s"
RULES = ("round-robin", "least-outstanding", "peak-ewma", "random")

MAX_TARGETS = 256
MAX_KNOBS = 12
MAX_LEVELS = 256
MAX_CHOICES = 32
MAX_FORBIDDEN = 256
MAX_COST_METRICS = 8
MAX_BUDGETS = 8
MAX_FEATURES = 32
MAX_TARGET_FEATURES = 8
MAX_METRICS = 64


def _value(given: object) -> object:
    if isinstance(given, str) and len(given) <= 128 and is_printable(given):
        return given
    if isinstance(given, int | float) and abs(given) <= LARGEST:
        return given
    raise ValueError("must be a finite number, a printable word of up to 128 characters, true or false")


# Kept exactly as given: a level of 30 does not come back as 30.0.
Value = Annotated[Any, PlainValidator(_value, json_schema_input_type=float | str | bool)]


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


class Target(Schema):
    """Where a task can run. `capacity` is the most tasks in flight there; for `local`, on each device."""

    id: Name
    capacity: Annotated[int, Field(ge=1, le=10**9)] | None = None


def _as_target(given: object) -> object:
    return given if isinstance(given, dict | Target) else {"id": parse(Name, given, "id")}


NamedTarget = Annotated[Target, BeforeValidator(_as_target, json_schema_input_type=Name | Target)]


class Knob(Schema):
    """A setting with ordered `levels`, a span from `min` to `max`, or unordered `choices`."""

    levels: Annotated[list[Value], Field(min_length=1, max_length=MAX_LEVELS)] | None = None
    min: Number | None = None
    max: Number | None = None
    choices: Annotated[list[Value], Field(min_length=1, max_length=MAX_CHOICES)] | None = None
    targets: Annotated[list[Name], Field(min_length=1, max_length=MAX_TARGETS)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [name for name in ("levels", "choices", "min", "max") if getattr(self, name) is not None]
        if not given:
            raise InvalidInput("levels", "is required, unless choices, or min and max, are given")
        if given[0] in ("levels", "choices"):
            if len(given) > 1:
                raise InvalidInput(given[0], f"stands in place of {given[1]}, so that must be left out")
            require_unique(self.listed, given[0])
            if self.levels and len(set(map(is_number, self.levels))) > 1:
                raise InvalidInput("levels", "must be all numbers or all words, so that they have an order")
        elif self.min is None or self.max is None:
            raise InvalidInput("min" if self.min is None else "max", "is required for a span")
        elif self.min > self.max:
            raise InvalidInput("min", f"must be at most max ({self.max:g}), not {self.min:g}")
        return self

    @property
    def listed(self) -> list[Any]:
        """Its levels or choices. A span has none."""
        return self.levels or self.choices or []

    @property
    def is_numeric(self) -> bool:
        return self.choices is None and all(map(is_number, self.listed))

    def holds(self, value: Any) -> bool:
        if self.min is None or self.max is None:
            return any(value == each and is_number(value) == is_number(each) for each in self.listed)
        return is_number(value) and self.min <= value <= self.max


class Budget(Schema):
    """The metric's long-run mean stays `at_most` or `at_least` a limit. With `share`, that share of tasks each does."""

    id: Name
    metric: Name
    at_most: Number | None = None
    at_least: Number | None = None
    share: Annotated[float, Field(gt=0, le=1)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.at_most is None and self.at_least is None:
            raise InvalidInput("at_most", "is required, unless at_least is given")
        if self.at_most is not None and self.at_least is not None:
            raise InvalidInput("at_least", "stands in place of at_most; for both limits, give two budgets")
        return self

    @property
    def limit(self) -> float:
        return (self.at_least if self.at_most is None else self.at_most) or 0.0

    @property
    def sign(self) -> int:
        """1 if more of the metric is worse, and −1 if it is better."""
        return -1 if self.at_most is None else 1


Settings = Annotated[dict[Name, Value], Field(max_length=MAX_KNOBS)]


@strict
class TaskDecision(TypedDict, total=False):
    """Where a task runs, and the value of each knob that exists there."""

    target: Required[Name]
    knobs: Settings


@strict
class PartialDecision(TypedDict, total=False):
    target: Name
    knobs: Settings


def _baseline(given: object) -> object:
    if isinstance(given, dict):
        return parse(TaskDecision, given)
    if isinstance(given, str) and given in RULES:
        return given
    raise ValueError(f"must be a decision, or one of the rules {', '.join(RULES)}")


Baseline = Annotated[Any, PlainValidator(_baseline, json_schema_input_type=TaskDecision | Literal[RULES])]


class TaskGuardrail(Schema):
    """Start from `baseline`, and keep the cumulative cost within `max_regression` above the baseline's."""

    baseline: Baseline
    max_regression: Annotated[float, Field(ge=0, le=100)] = 0.05


class TaskHoldout(Holdout):
    """About `share` of the tasks go to `baseline`, in blocks. `block` fixes their length, which else grows."""

    baseline: Baseline

    first_block: ClassVar[int] = 10
    growth: ClassVar[int] = 2


@strict
class TaskContext(TypedDict, total=False):
    """What is known of a task before deciding."""

    device: Name
    time_s: Number
    size: NonNegative
    work: NonNegative
    features: Annotated[dict[Name, Value], Field(max_length=MAX_FEATURES)]
    targets: dict[str, Annotated[dict[Name, Number], Field(max_length=MAX_TARGET_FEATURES)]]
    unavailable: list[str]


@strict
class TaskFeedback(TypedDict, total=False):
    """What came of a task. After a timeout, `delay_s` is a lower bound."""

    outcome: Literal["ok", "timeout", "error"]
    metrics: Annotated[dict[Name, Number], Field(max_length=MAX_METRICS)]
    applied: PartialDecision
