"""The JSON shapes of offloading: a slot's context, decision and feedback, and the parts of a problem's definition."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator
from typing_extensions import NotRequired, Required, TypedDict  # noqa: UP035 (pydantic needs this TypedDict before Python 3.12)

from mecbo._core.errors import InvalidInput
from mecbo._core.validation import Name, NonNegative, Number, Positive, Schema, require_unique, strict
from mecbo._supervision.holdout import Holdout

LOCAL = "local"
KNOBS = ("power_w", "cpu_hz")
MAX_DEVICES = 5_000
MAX_STATIONS = 1_024
MAX_LINKS = 100_000
MAX_LEVELS = 256
MAX_BUDGETS = 64


@strict
class DeviceContext(TypedDict, total=False):
    """What is known of a device's task and links before deciding."""

    bits: NonNegative
    cycles: NonNegative
    signal_dbm: dict[str, Annotated[float, Field(ge=-300, le=300)]]
    idle: bool


@strict
class OffloadingContext(TypedDict, total=False):
    devices: dict[str, DeviceContext]
    unavailable: list[str]


@strict
class Action(TypedDict):
    """Where one device's task runs. Power matters when it is offloaded, frequency when it is local.

    It has a field for each knob that the device has.
    """

    target: str
    power_w: NotRequired[Positive]
    cpu_hz: NotRequired[Positive]


@strict
class AppliedAction(TypedDict, total=False):
    """What a device really did. A part left out was as suggested."""

    target: str
    power_w: NonNegative
    cpu_hz: NonNegative


@strict
class DeviceFeedback(TypedDict, total=False):
    """A device's own figures. With `failed`, its task was lost, and the slot's `cost` is the total of the others."""

    cost: Number
    delay_s: NonNegative
    energy_j: NonNegative
    failed: bool


@strict
class OffloadingFeedback(TypedDict, total=False):
    cost: Required[Number]
    devices: dict[str, DeviceFeedback]
    applied: dict[str, AppliedAction]


OffloadingDecision = dict[str, Action]


class Range(Schema):
    """The values that a knob may take: `min` (by default a tenth of `max`) to `max`, or a list of `levels`.

    >>> Range(max=0.5).low, Range(levels=[1.0, 4.0]).high
    (0.05, 4.0)
    """

    min: Positive | None = None
    max: Positive | None = None
    levels: Annotated[list[Positive], Field(min_length=1, max_length=MAX_LEVELS)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.levels is not None:
            if self.min is not None or self.max is not None:
                raise InvalidInput("levels", "stands in place of min and max, so those must be left out")
            require_unique(self.levels, "levels")
        elif self.max is None:
            raise InvalidInput("max", "is required, unless levels are given")
        elif self.min is not None and self.min > self.max:
            raise InvalidInput("min", f"must be at most max ({self.max:g}), not {self.min:g}")
        return self

    @property
    def high(self) -> float:
        return self.max or max(self.levels or ())

    @property
    def low(self) -> float:
        return min(self.levels) if self.levels else self.min or self.high / 10

    def holds(self, value: float) -> bool:
        return value in self.levels if self.levels else self.low <= value <= self.high


class Device(Schema):
    """A device's knobs, if it has any, and the `targets` where it may run: by default `"local"` and every station."""

    id: Name
    power_w: Range | None = None
    cpu_hz: Range | None = None
    targets: Annotated[list[Name], Field(min_length=1, max_length=MAX_STATIONS + 1)] | None = None


class Budget(Schema):
    """The long-run mean of `metric`, over the listed devices, is to stay at or under `average`."""

    id: Name
    metric: Literal["delay_s", "energy_j"]
    average: Positive
    devices: Annotated[list[Name], Field(min_length=1, max_length=MAX_DEVICES)] | None = None


class Guardrail(Schema):
    """Start from `baseline`, and keep the cumulative cost within `max_regression` above the baseline's."""

    baseline: dict[str, Action]
    max_regression: Annotated[float, Field(ge=0, le=100)] = 0.05


class OffloadingHoldout(Holdout):
    """About `share` of the slots go to `baseline`, in blocks. `block` fixes their length, which else grows."""

    baseline: dict[str, Action]

    first_block: ClassVar[int] = 5
    growth: ClassVar[int] = 1
