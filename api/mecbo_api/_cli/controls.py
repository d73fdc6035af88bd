"""The commands with which an operator steers a deployment, and asks it why."""

import json
from enum import StrEnum
from typing import Annotated

from typer import Argument, Option

from mecbo import InvalidInput
from mecbo.typing import Json
from mecbo.validation import quote, require_unique
from mecbo_api._cli.remote import call, path_of
from mecbo_api._cli.shared import DEFAULT_URL, AsJson, Deployment, Url, print_json, print_table

Target = Annotated[str, Argument(help="A station or target.")]
Device = Annotated[str | None, Option(help="By default, every device.")]
Expiry = Annotated[float | None, Option("--expires-in", metavar="SECONDS", help="By default, it holds until ended.")]
Reason = Annotated[str | None, Option(help="Kept with the record.")]

_MADE_BY = {
    "controller": "the controller's decision",
    "best": "the best known decision",
    "exploration": "an exploration",
    "holdout": "the baseline's decision, in the holdout",
    "pause-best": "the best known decision, during a pause",
    "pause-baseline": "the baseline's decision, during a pause",
}


class Play(StrEnum):
    best = "best"
    baseline = "baseline"


def drain(
    deployment: Deployment, target: Target, expires_in_s: Expiry = None, reason: Reason = None, url: Url = DEFAULT_URL
) -> None:
    """Send no new work to a target."""
    _give(url, deployment, action="drain", target=target, expires_in_s=expires_in_s, reason=reason)


def restore(deployment: Deployment, target: Target, reason: Reason = None, url: Url = DEFAULT_URL) -> None:
    """Bring a drained target back."""
    _give(url, deployment, action="restore", target=target, reason=reason)


def pin(
    deployment: Deployment,
    device: Device = None,
    target: Annotated[str | None, Option(help="Where its work goes.")] = None,
    knob: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="A knob's value. May be repeated.")] = None,
    expires_in_s: Expiry = None,
    reason: Reason = None,
    url: Url = DEFAULT_URL,
) -> None:
    """Hold a device at a target, or knobs at their values."""
    settings = [_setting(each) for each in knob or ()]
    require_unique((name for name, _ in settings), "--knob")
    held = {"device": device, "target": target, "knobs": dict(settings) or None}
    _give(url, deployment, action="pin", **held, expires_in_s=expires_in_s, reason=reason)


def unpin(
    deployment: Deployment,
    device: Annotated[str | None, Option(help="By default, the pins that hold for every device.")] = None,
    knob: Annotated[str | None, Option(help="Free this knob alone.")] = None,
    reason: Reason = None,
    url: Url = DEFAULT_URL,
) -> None:
    """End a pin."""
    _give(url, deployment, action="unpin", device=device, knob=knob, reason=reason)


def pause(
    deployment: Deployment,
    play: Annotated[Play | None, Option(help="By default the baseline, if the problem has one.")] = None,
    expires_in_s: Expiry = None,
    reason: Reason = None,
    url: Url = DEFAULT_URL,
) -> None:
    """Stop exploring. Learning goes on."""
    _give(url, deployment, action="pause", play=play, expires_in_s=expires_in_s, reason=reason)


def resume(deployment: Deployment, reason: Reason = None, url: Url = DEFAULT_URL) -> None:
    """End a pause."""
    _give(url, deployment, action="resume", reason=reason)


def list_(deployment: Deployment, as_json: AsJson = False, url: Url = DEFAULT_URL) -> None:
    """List the drains, pins and pause that are in force."""
    (print_json if as_json else _print_controls)(call(url, "GET", path_of(deployment))["controls"])


def explain(
    deployment: Deployment,
    slot: Annotated[int, Argument(min=0, help="The decision's slot.")],
    as_json: AsJson = False,
    url: Url = DEFAULT_URL,
) -> None:
    """Say why a decision was made: each option's predicted cost, and what ruled others out."""
    why = call(url, "GET", f"{path_of(deployment)}/history/{slot}")
    if as_json:
        print_json(why)
        return
    print(f"Slot {slot}, at {why['suggested_at']}, was {_MADE_BY.get(why['by'], why['by'])}.")
    if not why["choices"]:
        print_json(why["decision"])
        return
    rows = (
        [choice["device"], each["target"], "yes" if each["chosen"] else None, each["cost"], each["ruled_out"]]
        for choice in why["choices"]
        for each in choice["options"]
    )
    print_table(["device", "target", "chosen", "predicted cost", "ruled out by"], rows)


def _setting(text: str) -> tuple[str, object]:
    """A value is read as JSON where it can be, so a choice that looks like a number needs its quotes."""
    name, sign, value = text.partition("=")
    if not sign:
        raise InvalidInput("--knob", f"must be NAME=VALUE, not {quote(text)}")
    try:
        return name, json.loads(value)
    except ValueError:
        return name, value


def _give(url: str, deployment: str, **fields: object) -> None:
    body = json.dumps({name: value for name, value in fields.items() if value is not None})
    _print_controls(call(url, "POST", f"{path_of(deployment)}/controls", content=body)["controls"])


def _print_controls(controls: list[Json]) -> None:
    if not controls:
        print("No control is in force.")
        return
    rows = (
        [each["action"], each.get("device"), _held(each), each["at"], each.get("expires_at"), each.get("reason")]
        for each in controls
    )
    print_table(["in force", "device", "what", "since", "until", "reason"], rows)


def _held(control: Json) -> str:
    return f"{control['knob']}={control['value']}" if "knob" in control else control.get("target") or control["play"]
