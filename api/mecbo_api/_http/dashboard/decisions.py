"""Reduces decisions to a size that does not grow with the number of devices, agents or dimensions."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from mecbo.offloading import LOCAL
from mecbo.typing import Json
from mecbo_api._http.dashboard.overview import Paging
from mecbo_api._http.dashboard.sampling import Played
from mecbo_api._http.dashboard.traffic import Task

DEVICES_A_PAGE = 20
MOST_COORDINATES = 8
MOST_AGENTS = 24


def offloading(slots: Iterable[Played], problem: Json, search: str, page: int | None) -> Json:
    """Shares and settings are over all devices that match `search`. Targets one by one are for a page of them."""
    devices = _matching([device["id"] for device in problem["devices"]], search)
    paging = Paging.nearest(page, DEVICES_A_PAGE, len(devices))
    listed = devices[paging.offset : paging.offset + paging.size]
    # Stations that the problem has since lost are numbered as they turn up.
    targets = {name: number for number, name in enumerate([LOCAL, *(problem.get("stations") or ())])}
    columns: dict[str, list] = {name: [] for name in ("slots", "used", "counts", "power_w", "cpu_hz")}
    for slot, _, applied, _ in slots:
        # With no search, devices that have since left still count.
        acted = {name: applied[name] for name in devices if name in applied} if search.strip() else applied
        actions = [action for action in acted.values() if "target" in action]
        counts = Counter(action["target"] for action in actions)
        for target in counts:
            targets.setdefault(target, len(targets))
        columns["slots"].append(slot)
        columns["used"].append([targets.get(acted.get(name, {}).get("target")) for name in listed])
        columns["counts"].append([counts[target] for target in targets])
        columns["power_w"].append(_spread([each.get("power_w") for each in actions if each["target"] != LOCAL]))
        columns["cpu_hz"].append(_spread([each.get("cpu_hz") for each in actions if each["target"] == LOCAL]))
    return {"targets": list(targets), "devices": listed, "paging": paging._asdict(), **columns}


def offloaded(slots: Iterable[Played]) -> Iterator[Task]:
    """Each device's task in each slot."""
    for slot, _, applied, feedback in slots:
        reports = feedback.get("devices", {})
        for name, action in applied.items():
            if "target" in action:
                told = reports.get(name, {})
                task = Task(slot, action["target"], "ok" if "cost" in feedback else "unanswered", told.get("delay_s"))
                yield task._replace(outcome="failed") if told.get("failed") else task


def flows(slots: Iterable[Played]) -> Json:
    """Each link's mean flow, over the slots in which it existed."""
    carried, count = defaultdict(list), 0
    for each in slots:
        count += 1
        for link, flow in each.applied.items():
            carried[link].append(flow)
    return {"count": count, "flows": {link: mean(values) for link, values in carried.items()}}


def points(slots: Iterable[Played], problem: Json) -> Json:
    """The first coordinates of a convex decision, or the first coordinate of each of the first agents."""
    agents = problem.get("agents", [])[:MOST_AGENTS]
    names = agents or [f"x[{axis}]" for axis in range(min(len(problem["lower"]), MOST_COORDINATES))]
    numbers, values = [], []
    for slot, _, applied, _ in slots:
        numbers.append(slot)
        if agents:
            values.append([applied[name]["x"][0] if name in applied else None for name in agents])
        else:
            values.append(applied["x"][: len(names)])
    return {"slots": numbers, "names": names, "values": values}


def _matching(names: list[str], search: str) -> list[str]:
    """A whole name finds that device alone, so that `d1` can be seen without `d10`."""
    words = search.strip().casefold()
    return [search] if search in names else [name for name in names if words in name.casefold()]


def _spread(values: list[float | None]) -> tuple[float, float, float] | None:
    known = [value for value in values if value is not None]
    return (min(known), mean(known), max(known)) if known else None


def mean(values: list[float]) -> float:
    return sum(value / len(values) for value in values)
