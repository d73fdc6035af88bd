"""An operator's commands, and the controls that they leave in force."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mecbo._core.errors import InvalidInput
from mecbo._core.validation import Name, Schema
from mecbo.typing import Json

MOST_CONTROLS = 1_000
_FIELDS = {
    "drain": {"target", "expires_in_s"},
    "restore": {"target"},
    "pin": {"device", "target", "knobs", "expires_in_s"},
    "unpin": {"device", "knob"},
    "pause": {"play", "expires_in_s"},
    "resume": set(),
}


class Control(Schema):
    """One command. Each of `drain`, `pin` and `pause` holds until it expires, or until the action after it below.

    - `drain`, `restore`: no new work goes to `target`.
    - `pin`, `unpin`: hold `device`, or without one every device, at `target`, at the values of `knobs`, or both.
      `unpin` frees that device, or only its `knob`.
    - `pause`, `resume`: stop exploring, and `play` the baseline (the default, if there is one) or the best known.
    """

    action: Literal["drain", "restore", "pin", "unpin", "pause", "resume"]
    target: Name | None = None
    device: Name | None = None
    knobs: Annotated[dict[Name, object], Field(min_length=1, max_length=64)] | None = None
    knob: Name | None = None
    play: Literal["best", "baseline"] | None = None
    expires_in_s: Annotated[float, Field(gt=0, le=10**9)] | None = None
    reason: Annotated[str, Field(max_length=500)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for field, value in self:
            if value is not None and field not in {"action", "reason", *_FIELDS[self.action]}:
                raise InvalidInput(field, f"has no meaning for {self.action}")
        if self.action in ("drain", "restore") and self.target is None:
            raise InvalidInput("target", f"is required for {self.action}")
        if self.action == "pin" and self.target is None and self.knobs is None:
            raise InvalidInput("target", "is required for pin, unless knobs are given")
        return self

    def record(self, now_s: float) -> Json:
        """As it is stored."""
        expiry = {} if self.expires_in_s is None else {"expires_at": now_s + self.expires_in_s}
        return self.model_dump(exclude_none=True, exclude={"expires_in_s"}) | {"at": now_s} | expiry

    @staticmethod
    def expired(records: Sequence[Json], now_s: float) -> list[Json]:
        """The controls of these records that ran out by themselves, before any command had ended or replaced them."""
        controls, found = list[Json](), list[Json]()
        for record in records:
            found += [each for each in controls if _is_over(each, record["at"])]
            controls = after(controls, record)
        return found + [each for each in controls if _is_over(each, now_s)]


def in_force(controls: Sequence[Json], now_s: float) -> list[Json]:
    return [control for control in controls if not _is_over(control, now_s)]


def after(controls: Sequence[Json], record: Json) -> list[Json]:
    """The controls that hold once a record is applied. A pin is kept as one control for each thing that it holds."""
    controls, action = in_force(controls, record["at"]), record["action"]
    if action == "unpin":
        return [each for each in controls if not _is_freed(each, record)]
    if action in ("restore", "resume"):
        ended = _subject(record | {"action": "drain" if action == "restore" else "pause"})
        return [each for each in controls if _subject(each) != ended]
    new = [record]
    if action == "pin":
        common = {field: value for field, value in record.items() if field not in ("target", "knobs")}
        new = [common | {"target": record["target"]}] if "target" in record else []
        new += [common | {"knob": name, "value": value} for name, value in record.get("knobs", {}).items()]
    replaced = set(map(_subject, new))
    return [each for each in controls if _subject(each) not in replaced] + new


def drained(controls: Sequence[Json]) -> list[str]:
    return [each["target"] for each in controls if each["action"] == "drain"]


def pause(controls: Sequence[Json]) -> str | None:
    """What is played while paused."""
    return next((each["play"] for each in controls if each["action"] == "pause"), None)


def pins(controls: Sequence[Json]) -> dict[str | None, tuple[str | None, Json]]:
    """The target and the knobs of each device that has a pin. Those under None hold for all, and are filled in."""
    targets: dict[str | None, str] = {}
    knobs: dict[str | None, Json] = {None: {}}
    for each in controls:
        if each["action"] == "pin":
            own = knobs.setdefault(each.get("device"), {})
            if "knob" in each:
                own[each["knob"]] = each["value"]
            else:
                targets[each.get("device")] = each["target"]
    return {device: (targets.get(device, targets.get(None)), knobs[None] | own) for device, own in knobs.items()}


def _is_over(control: Json, now_s: float) -> bool:
    return "expires_at" in control and control["expires_at"] <= now_s


def _subject(control: Json) -> tuple[str | None, ...]:
    target = control["target"] if control["action"] == "drain" else None
    return control["action"], target, control.get("device"), control.get("knob")


def _is_freed(control: Json, unpin: Json) -> bool:
    same_knob = "knob" not in unpin or control.get("knob") == unpin["knob"]
    return control["action"] == "pin" and control.get("device") == unpin.get("device") and same_knob
