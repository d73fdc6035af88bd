"""Families of task worlds, drawn at random, so that a controller is tuned on some and judged on others.

Every family draws its unit of time (2 ms to a minute), units of size and work, load, numbers of targets and devices,
noise law, and what is told. It then adds its own trait. Times are drawn in the unit of a usual task's work.
"""

from collections.abc import Callable
from functools import lru_cache
from math import exp, log
from typing import Any

import numpy as np

from mecbo.typing import Json
from mecbo.validation import parse, plain, require_known
from mecbo_sim._worlds.base import stream
from mecbo_sim._worlds.tasks.scenario import ClusterScenario
from mecbo_sim._worlds.tasks.terms import DELAY, INFORMED

TASKS = 1500
_PILOT_TASKS = 400


class Draft:
    """A scenario file in the making."""

    def __init__(self, rng: np.random.Generator, slots: int) -> None:
        self.rng, self.slots = rng, slots
        self.unit = unit = self.between(0.002, 60)
        self.load = rng.uniform(0.3, 0.7)
        self.servers = [self.server(f"server-{n + 1}") for n in range(self.pick(2, 3, 3, 4, 4, 5, 6, 9))]
        self.local: Json | None = {"id": "local", "work_s": unit * self.between(2, 8)} if self.chance(0.6) else None
        self.workload: Json = {
            "devices": round(self.between(1, 24)),
            "burst": self.pick(1.0, 1.0, 1.5, 2.0),
            "size_spread": rng.uniform(0, 0.7),
            "work_spread": rng.uniform(0, 0.5),
            "work_by_size": self.pick(0.0, 0.5, 1.0),
            "device_spread": rng.uniform(0, 0.4),
        }
        self.links: Json = {"spread": self.pick(0.0, 0.2, 0.4)}
        self.told: Json = {
            "timeout": self.chance(0.5),
            "size": self.between(1e-2, 1e7) if self.chance(0.75) else None,
            "work": self.between(1e-2, 1e10) if self.chance(0.5) else None,
            "clock_s": self.pick(0.0, 1.8e9),
        }
        self.noise = {
            "law": self.pick("lognormal", "lognormal", "gamma", "pareto"),
            "spread": self.between(0.08, 0.6),
            "network_spread": self.between(0.05, 0.4),
            "accuracy_spread": self.between(0.02, 0.12),
        }
        self.knobs: Json = {}
        self.cost = {DELAY: 1.0}
        self.timeout_s = unit * self.between(15, 40)
        self.failure_cost = self.timeout_s * self.pick(1.0, 1.0, 2.0)
        self.accuracy_wanted: float | None = None
        """How far the budget on accuracy lies from the cheapest setting's to the best."""
        self.share_on_time: float | None = None

    def between(self, low: float, high: float) -> float:
        """Log-uniform."""
        return exp(self.rng.uniform(log(low), log(high)))

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def pick(self, *options: Any) -> Any:
        return options[self.rng.integers(len(options))]

    def some_servers(self) -> list[Json]:
        """The fastest, so that the trait matters, and perhaps others, but never all."""
        fastest, *others, _ = sorted(self.servers, key=lambda server: server["work_s"] + server["round_trip_s"])
        return [fastest, *(server for server in others if self.chance(0.5))]

    def server(self, name: str) -> Json:
        return {
            "id": name,
            "workers": self.pick(1, 1, 1, 2, 2, 3, 4, 6),
            "work_s": self.unit * self.between(0.4, 2.5),
            "round_trip_s": self.unit * self.between(0.03, 1.5),
            "upload_s": self.unit * self.between(0.03, 0.5),
        }

    @property
    def rate_per_s(self) -> float:
        return self.load * sum(server["workers"] / server["work_s"] for server in self.servers)

    @property
    def length_s(self) -> float:
        return self.slots / self.rate_per_s

    def table(self) -> Json:
        targets = [*([self.local] if self.local else []), *self.servers]
        timing = {"rate_per_s": self.rate_per_s, "burst_s": self.length_s / 60}
        table = {"kind": "tasks", "targets": targets, "workload": timing | self.workload}
        fields = ("slots", "links", "told", "noise", "knobs", "cost", "timeout_s", "failure_cost")
        return plain(table | {field: getattr(self, field) for field in fields})


def _queues(draft: Draft) -> None:
    """Unlike servers, each a queue with several workers."""
    draft.load = draft.rng.uniform(0.45, 0.8)
    if draft.chance(0.3):
        draft.servers[0]["capacity"] = 2 * draft.servers[0]["workers"]


def _replicas(draft: Draft) -> None:
    """Equal servers with one worker each, close by: where counting the tasks in flight is hard to beat."""
    draft.load, draft.local = draft.rng.uniform(0.4, 0.8), None
    near = {"workers": 1, "round_trip_s": draft.unit * draft.between(0.01, 0.1), "upload_s": draft.unit * 0.02}
    first = draft.server("") | near
    draft.servers = [first | {"id": f"server-{n + 1}"} for n in range(draft.pick(3, 4, 6))]
    draft.links["spread"] = 0.0


def _cold_starts(draft: Draft) -> None:
    """Workers that have been idle start slowly."""
    draft.load = draft.rng.uniform(0.1, 0.45)
    for server in draft.some_servers():
        server["workers"] = draft.pick(2, 4, 8)
        server |= {"cold_start_s": draft.unit * draft.between(2, 12), "keep_warm_s": draft.unit * draft.between(2, 20)}


def _batching(draft: Draft) -> None:
    """Servers that gather tasks, and run a batch in little more than the time of one."""
    draft.load = draft.rng.uniform(0.6, 1.2)
    for server in draft.some_servers():
        server |= {"server": "batch", "workers": draft.pick(1, 1, 2), "batch_size": draft.pick(4, 8, 16, 32)}
        server |= {"batch_wait_s": draft.unit * draft.between(0.05, 1), "batch_growth": draft.between(0.03, 0.25)}
    draft.load = min(draft.load, 0.75 * sum(map(_throughput, draft.servers)) * draft.load / draft.rate_per_s)


def _throughput(server: Json) -> float:
    size = server.get("batch_size", 1)
    return server["workers"] / server["work_s"] * size / (1 + server.get("batch_growth", 0) * (size - 1))


def _sharing(draft: Draft) -> None:
    """Servers that run all their tasks at once, each more slowly."""
    draft.load = draft.rng.uniform(0.45, 0.8)
    for server in draft.servers if draft.chance(0.6) else draft.some_servers():
        server["server"] = "share"


def _rate_limits(draft: Draft) -> None:
    """The best servers refuse tasks beyond a rate."""
    draft.load = draft.rng.uniform(0.2, 0.45)
    for server in draft.some_servers():
        allowed = min(draft.rate_per_s, _throughput(server)) * draft.rng.uniform(0.3, 0.7)
        server |= {"rate_limit_per_s": allowed, "rate_limit_burst": draft.pick(2, 5, 20)}
    _fit_load(draft, lambda server: server.get("rate_limit_per_s", _throughput(server)))
    draft.failure_cost = draft.unit * draft.between(6, 30)


def _fit_load(draft: Draft, left_of: Callable[[Json], float]) -> None:
    """Lower the load until it fits in what the servers have left."""
    draft.load *= min(1.0, 0.75 * sum(map(left_of, draft.servers)) / draft.rate_per_s)


def _prices(draft: Draft) -> None:
    """The cost weighs delay, energy and money, and fast servers charge more."""
    unit, money, watts = draft.unit, draft.between(1e-6, 1e2), draft.between(0.1, 100)
    draft.load = draft.rng.uniform(0.2, 0.55)
    draft.local = {"id": "local", "work_s": unit * draft.between(1.5, 4), "power_w": watts * draft.between(0.3, 1)}
    draft.links["radio_w"] = watts * draft.between(0.5, 3)
    for server in draft.servers:
        price = money * unit / server["work_s"] * draft.between(0.3, 3)
        server |= draft.pick({"fee": price}, {"price_per_s": price / server["work_s"]}, {})
    weight = draft.between(1e-2, 1e2)
    draft.cost = {DELAY: weight, "energy_j": weight / watts * draft.between(0.3, 2), "price": weight * unit / money}
    draft.failure_cost *= weight


def _unseen_traffic(draft: Draft) -> None:
    """Others use the servers too, in spells."""
    draft.load = draft.rng.uniform(0.2, 0.45)
    draft.told["load"] = draft.chance(0.3)
    for server in draft.some_servers():
        spell_s = draft.length_s * draft.between(0.03, 0.25)
        server["others"] = {
            "load": draft.rng.uniform(0.5, 1.1),
            "on_s": spell_s,
            "off_s": spell_s * draft.between(0.5, 2),
        }
        server["server"] = draft.pick("queue", "queue", "share")
    _fit_load(draft, lambda server: _throughput(server) * (0.4 if "others" in server else 1))


def _faults(draft: Draft) -> None:
    """Servers refuse, hang or slow down for a while, or lose a share of their tasks."""
    draft.load = draft.rng.uniform(0.2, 0.45)
    faulty = draft.some_servers()
    _fit_load(draft, lambda server: _throughput(server) * (server not in faulty[:2]) + 0.1 * _throughput(server))
    draft.timeout_s = draft.unit * draft.between(12, 30)
    draft.failure_cost = draft.timeout_s * draft.pick(1.0, 1.0, 2.0)
    for server in faulty:
        server["faults"] = [
            {
                "kind": draft.pick("refuse", "hang", "slow"),
                "start_s": draft.length_s * (start + draft.rng.uniform(0, 0.25)),
                "for_s": draft.length_s * draft.between(0.04, 0.2),
                "factor": draft.between(2.5, 10),
            }
            for start in (0.1, 0.55)
        ]
    if draft.chance(0.6):
        flaky = {"kind": draft.pick("refuse", "hang", "slow"), "share": draft.between(0.02, 0.2), "factor": 10.0}
        draft.pick(*draft.servers).setdefault("faults", []).append(flaky)


def _uplinks(draft: Draft) -> None:
    """A device uploads one task at a time, and that is the bottleneck."""
    draft.load = draft.rng.uniform(0.2, 0.5)
    draft.workload |= {"devices": (devices := draft.pick(1, 2, 4, 8)), "size_spread": draft.rng.uniform(0.3, 0.9)}
    gap_s = devices / draft.rate_per_s
    draft.links["shared_uplink"] = True
    draft.local = {"id": "local", "work_s": max(gap_s * draft.between(1, 2), 1.5 * draft.unit)}
    draft.local["workers"] = round(draft.local["work_s"] / gap_s / 1.2) or 1
    for server in draft.servers:
        server["upload_s"] = gap_s * draft.between(0.5, 1.6)
    draft.timeout_s = draft.failure_cost = draft.timeout_s + 20 * gap_s


def _moving(draft: Draft) -> None:
    """Devices move, so each link's rate swings. Its signal is usually told."""
    draft.load = draft.rng.uniform(0.15, 0.5)
    draft.workload["devices"] = draft.pick(1, 2, 4, 8)
    draft.told["signal"] = draft.chance(0.8)
    draft.links |= {"swing_db": draft.rng.uniform(5, 11), "swing_s": draft.length_s * draft.between(0.03, 0.3)}
    draft.links["reading_error_db"] = draft.rng.uniform(0.5, 4)
    for server in draft.servers:
        server["upload_s"] = draft.unit * draft.between(0.8, 3)


def _congestion(draft: Draft) -> None:
    """Paths across the Internet: each has its own round trip, which is far longer in short spells."""
    draft.load = draft.rng.uniform(0.03, 0.25)
    draft.workload["devices"] = devices = draft.pick(1, 3, 6, 12)
    draft.links |= {"spread": draft.rng.uniform(0.4, 0.9), "congested": draft.rng.uniform(0.15, 0.6)}
    draft.links["congestion_s"] = draft.unit * draft.between(1.5, 6)
    draft.links["spell_s"] = devices / draft.rate_per_s * draft.between(2, 20)
    draft.timeout_s = draft.failure_cost = draft.unit * draft.between(30, 60)
    for server in draft.servers:
        server |= {
            "round_trip_s": draft.unit * draft.between(0.7, 3),
            "upload_s": draft.unit * draft.between(0.01, 0.2),
        }


def _add_knob(draft: Draft, name: str, **laws: Any) -> None:
    first, count = draft.between(0.1, 500), draft.pick(3, 4, 5, 8, 10)
    levels = draft.pick(np.geomspace, np.linspace)(first, first * draft.between(3, 30), count)
    values = draft.pick(
        {"levels": [float(f"{level:.3g}") for level in levels]},
        {"levels": list(range(1, count + 1))},
        {"min": first, "max": levels[-1]},
        {"choices": [f"model-{letter}" for letter in draft.rng.permutation(list("abcd"[: min(count, 4)]))]},
    )
    draft.knobs[name] = values | laws


def _add_quality_knobs(draft: Draft, count: int, **laws: Any) -> None:
    """Knobs that buy accuracy with size and work. Some run backwards, as compression does."""
    draft.load = draft.rng.uniform(0.12, 0.3)
    for k in range(count):
        way, reach = draft.pick(1, 1, -1), count**-0.7
        ratios = {name: draft.between(1.5, 10) ** (way * reach) for name in ("size_ratio", "work_ratio")}
        loss = draft.rng.uniform(0.2, 0.5) * reach
        _add_knob(draft, f"knob-{k + 1}", **ratios, loss=loss, most_accurate=float(way > 0), **laws)
    best = draft.rng.uniform(0.6, 0.9)
    for target in filter(None, [draft.local, *draft.servers]):
        target["accuracy"] = best
    draft.accuracy_wanted = draft.rng.uniform(0.5, 0.85)


def _budgets(draft: Draft) -> None:
    """Up to six knobs, under a budget on mean accuracy and one on the share of tasks on time."""
    _add_quality_knobs(draft, draft.pick(1, 2, 2, 3, 3, 6))
    draft.share_on_time = draft.pick(0.8, 0.9, 0.95)
    if draft.chance(0.6):  # the cheap servers are the slow ones, so being on time has a price
        for target in filter(None, [draft.local, *draft.servers]):
            target["power_w"] = (draft.unit / target["work_s"]) ** 2 * draft.between(0.7, 1.4)
        draft.cost = {DELAY: 0.1, "energy_j": 1.0}


def _one_server(draft: Draft) -> None:
    """One quiet server, whose knobs trade energy against accuracy and the share of tasks on time."""
    draft.servers, draft.local = draft.servers[:1], None
    _add_quality_knobs(draft, draft.pick(1, 2))
    speed = draft.between(1.5, 4)
    _add_knob(draft, "clock", work_ratio=1 / speed, power_ratio=speed ** draft.rng.uniform(1.3, 2))
    draft.load, draft.share_on_time = draft.between(0.005, 0.05), draft.pick(0.8, 0.9, 0.95)
    draft.workload |= {"devices": 1, "size_spread": 0.0, "work_spread": 0.0}
    draft.noise |= {"spread": draft.between(0.02, 0.15), "network_spread": 0.05}
    draft.servers[0]["power_w"] = 1.0
    draft.cost = {"energy_j": 1.0}


def _feature_knobs(draft: Draft) -> None:
    """The best setting, and the best server, depend on a word or a number that is told of the task."""
    _add_quality_knobs(draft, draft.pick(1, 2), dependence=draft.rng.uniform(0.7, 1))
    draft.told["task_class"] = told = draft.pick("word", "number")
    draft.workload["classes"] = draft.pick(2, 3, 4) if told == "word" else draft.pick(5, 12)
    if draft.chance(0.6):
        _add_knob(draft, "tiles", bend=draft.between(1, 3), shift=draft.pick(-0.7, 0.7))
    for server in draft.servers:
        server["affinity"] = draft.rng.normal(0.3, 0.5)


def _sweet_spots(draft: Draft) -> None:
    """Knobs that are best somewhere in between, for work or for accuracy."""
    if draft.chance(0.5):
        _add_quality_knobs(draft, 1)
        draft.knobs["knob-1"]["most_accurate"] = draft.pick(0.25, 0.75)
        draft.knobs["knob-1"]["loss"] = 0.5
        if draft.chance(0.5):  # accuracy is rewarded, in place of a budget
            draft.cost = {DELAY: 1.0, "accuracy": -draft.unit * draft.between(8, 20)}
            draft.accuracy_wanted = None
    draft.load = draft.rng.uniform(0.2, 0.4)
    for k in range(count := draft.pick(1, 2, 3)):
        _add_knob(
            draft, f"threads-{k + 1}", bend=draft.between(2, 5) / count**0.5, sweet_spot=draft.rng.uniform(0.1, 0.9)
        )


def _idle_features(draft: Draft) -> None:
    """Many features mean nothing, and devices come and go."""
    draft.told["idle_features"] = draft.pick(3, 6, 12, 20)
    draft.workload["device_life_s"] = draft.length_s * draft.between(0.02, 0.5)


FAMILIES: dict[str, Callable[[Draft], None]] = {
    "queues": _queues,
    "replicas": _replicas,
    "cold-starts": _cold_starts,
    "batching": _batching,
    "sharing": _sharing,
    "rate-limits": _rate_limits,
    "prices": _prices,
    "unseen-traffic": _unseen_traffic,
    "faults": _faults,
    "uplinks": _uplinks,
    "moving": _moving,
    "congestion": _congestion,
    "budgets": _budgets,
    "one-server": _one_server,
    "feature-knobs": _feature_knobs,
    "sweet-spots": _sweet_spots,
    "idle-features": _idle_features,
}


@lru_cache(256)
def draw(family: str, seed: int, slots: int = TASKS) -> ClusterScenario:
    """One member of a family. Its budgets can be kept."""
    require_known([family], FAMILIES, "family", "family")
    draft = Draft(stream(seed, f"family {family}"), slots)
    FAMILIES[family](draft)
    table: Json = draft.table() | {"name": f"{family}-{seed}", "description": FAMILIES[family].__doc__, "budgets": []}
    if draft.accuracy_wanted is not None:
        cheapest, best = parse(ClusterScenario, table).world(seed).attainable_accuracy()
        wanted = min(cheapest + draft.accuracy_wanted * (best - cheapest), 0.97 * best)
        table["budgets"].append({"id": "right", "metric": "accuracy", "at_least": wanted})
    if share := draft.share_on_time:
        hurried = parse(ClusterScenario, table | {"cost": {DELAY: 1.0}})
        limit = float(np.quantile(_informed_delays(hurried, seed), share)) * draft.rng.uniform(1.15, 1.5)
        table["budgets"].append({"id": "fast", "metric": DELAY, "at_most": limit, "share": share})
    return parse(ClusterScenario, table)


def _informed_delays(scenario: ClusterScenario, seed: int) -> list[float]:
    world, delays = scenario.world(seed), list[float]()
    while len(delays) < _PILOT_TASKS:
        world.step()
        delays += [outcome.figures[DELAY] for _, outcome in world.ended()]
        world.play(world.rule(INFORMED))
    return delays
