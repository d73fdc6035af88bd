"""The JSON shapes of one offloading slot."""

from typing import Annotated

from pydantic import Field
from typing_extensions import Required, TypedDict  # noqa: UP035 (pydantic needs this TypedDict before Python 3.12)

from mecbo._core.validation import NonNegative, Number, Positive, strict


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
    """Where one device's task runs. Power matters when it is offloaded, frequency when it is local."""

    target: str
    power_w: Positive
    cpu_hz: Positive


@strict
class AppliedAction(TypedDict, total=False):
    """What a device really did. A part left out was as suggested."""

    target: str
    power_w: NonNegative
    cpu_hz: NonNegative


@strict
class DeviceFeedback(TypedDict, total=False):
    cost: Number
    delay_s: NonNegative
    energy_j: NonNegative


@strict
class OffloadingFeedback(TypedDict, total=False):
    cost: Required[Number]
    devices: dict[str, DeviceFeedback]
    applied: dict[str, AppliedAction]


OffloadingDecision = dict[str, Action]
