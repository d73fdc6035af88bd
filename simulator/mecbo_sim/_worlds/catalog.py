"""Finds and reads scenario files."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from mecbo import InvalidInput
from mecbo.typing import Json
from mecbo.validation import parse, plain, quote
from mecbo_sim._worlds.base import Scenario

# Each kind of world, as `module:class` of its scenario, imported on first use.
KINDS = {
    "offloading": "mecbo_sim._worlds.offloading.world:OffloadingScenario",
    "tasks": "mecbo_sim._worlds.tasks.scenario:ClusterScenario",
    "edge-ai": "mecbo_sim._worlds.tasks.edge_ai:EdgeAiScenario",
    "fog": "mecbo_sim._worlds.networks.fog:FogScenario",
    "balancing": "mecbo_sim._worlds.networks.balancing:BalancingScenario",
    "robots": "mecbo_sim._worlds.networks.robots:RobotsScenario",
    "multicore": "mecbo_sim._worlds.networks.multicore:MulticoreScenario",
}
# Released names keep working.
FORMER_KINDS = {"chip": "multicore"}
FORMER_NAMES = {
    "convex": "multicore",
    "heldout-1": "modem",
    "heldout-2": "batching",
    "heldout-3": "service-placement",
    "heldout-4": "annoyance",
    "heldout-5": "held-out-sensors",
    "heldout-6": "held-out-terminals",
    "heldout-7": "held-out-field-cameras",
    "heldout-8": "held-out-inspection",
}
SHIPPED = Path(__file__).with_name("scenarios")
MAX_FILE_BYTES = 4_000_000


class BadSetting(InvalidInput):
    """The fault lies not in the file, but in the setting `key` that was laid over it."""

    def __init__(self, key: str, field: str, cause: str) -> None:
        super().__init__(field, cause)
        self.key = key
        self.args = key, field, cause  # so that it can be sent back from a worker process


def shipped_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(SHIPPED.glob("*.toml"), key=lambda path: path.stem)}


def load_scenario(source: str | Path, settings: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario: a simulated network, with its laws, faults and length.

    Parameters
    ----------
    source
        A name that `mecbo-sim scenarios` lists, or the path of a TOML file.
    settings
        Values that replace the file's, by dotted key.

    Raises `mecbo.InvalidInput`, naming the file or the key, for anything that cannot be played.

    Examples
    --------
    >>> scenario = load_scenario("battery", {"slots": 1000, "delivery.lost": 0.2})
    >>> scenario.slots, scenario.reference
    (1000, 'informed')
    """
    path = find_scenario(source)
    if not (written := read_toml(path)):
        raise InvalidInput(str(source), "is empty. For a file to start from, run: mecbo-sim scenarios battery")
    raw = {"name": Path(source).stem, **written}
    if isinstance(raw.get("data"), dict):
        raw["data"] = {key: _beside(path, value) for key, value in raw["data"].items()}
    try:
        for key, value in (settings or {}).items():
            _put(raw, key, str(value) if isinstance(value, Path) else plain(value))
        kind = raw.setdefault("kind", "offloading")
        if not isinstance(kind, str) or (kind := FORMER_KINDS.get(kind, kind)) not in KINDS:
            raise InvalidInput(
                "kind", f"must be one of {', '.join(KINDS)}, not {quote(kind)}{did_you_mean(kind, KINDS)}"
            )
        return parse(resolve_name(KINDS[kind]), raw)
    except InvalidInput as error:
        field, cause = _as_written(error.field.removeprefix("body."), raw), error.cause.replace("an object", "a table")
        for key in settings or ():
            if _within(field, key) or _within(key, field):
                raise BadSetting(key, field, cause) from None
        raise InvalidInput(f"{source}: {field}", cause) from None


def is_shipped(source: str | Path) -> bool:
    return isinstance(source, str) and FORMER_NAMES.get(source, source) in shipped_scenarios()


def find_scenario(source: str | Path) -> Path:
    shipped = shipped_scenarios()
    if is_shipped(source):
        return shipped[FORMER_NAMES.get(str(source), str(source))]
    if not Path(source).is_file():
        hint = did_you_mean(source, shipped) or f". They are {', '.join(shipped)}"
        raise InvalidInput("scenario", f"{quote(str(source))} is neither a file nor a shipped scenario{hint}")
    return Path(source)


def did_you_mean(given: object, known: Iterable[str]) -> str:
    """A sentence to end a refusal with, if a known name is close. Otherwise nothing."""
    close = get_close_matches(str(given)[:100].lower(), list(known), n=1)
    return f". Did you mean {close[0]!r}?" if close else ""


def read_toml(path: Path) -> Json:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
        if len(data) <= MAX_FILE_BYTES:
            # Windows editors add a byte-order mark, and PowerShell's redirection writes UTF-16.
            return tomllib.loads(data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
        cause = f"is larger than the {MAX_FILE_BYTES:,} bytes that a scenario may take"
    except OSError as error:
        cause = f"cannot be read: {error.strerror}"
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        cause = f"line {line} is not UTF-8 text; save the file as UTF-8"
    except (ValueError, RecursionError) as error:
        cause = f"is not valid TOML: {error}"
    raise InvalidInput(str(path), cause)


def _as_written(field: str, value: Any) -> str:
    """A field's path without the `[0]` that it gains where one value stands for a list."""
    written = ""
    for step in re.findall(r"\[\d+\]|\.?[^.[]+|.", field):
        if not (index := re.fullmatch(r"\[(\d+)\]", step)):
            value = value.get(step.removeprefix(".")) if isinstance(value, dict) else None
        elif isinstance(value, list):
            value = value[int(index[1])]
        else:
            continue
        written += step
    return written


def _within(inner: str, outer: str) -> bool:
    return inner == outer or inner.startswith((f"{outer}.", f"{outer}["))


def _beside(scenario: Path, value: object) -> object:
    """A data file's path counts from the scenario file, wherever the command is run."""
    return str(scenario.parent / Path(value).expanduser()) if isinstance(value, str) else value


def _put(table: Json, key: str, value: object) -> None:
    *parents, last = key.split(".")
    for parent in parents:
        table = table.setdefault(parent, {})
        if not isinstance(table, dict):
            raise InvalidInput(key, f"{parent} is not a table, so it must be given whole")
    table[last] = value
