"""The estimate and its interval, or the reasons why the log supports none."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mecbo._core.errors import InvalidInput, quote
from mecbo._core.validation import Seed, parse, plain
from mecbo._evaluation.matching import LOAD, Case, Match, Matcher
from mecbo._evaluation.replays import REPLAYS, Replay
from mecbo._learner import Learner
from mecbo._supervision.saving import saving
from mecbo.hosting import read_controller, read_problem
from mecbo.typing import Json

REPLICATES = 10
LEAST_SLOTS = 100
MOST_SLOTS, MOST_TASKS = 5_000, 20_000  # the latest are replayed
MOST_UNSUPPORTED = 0.1  # of the tasks that the controller would send
_STUDENT = 2.262  # the 97.5 % quantile of t, with REPLICATES − 1 degrees of freedom
_STRETCHES = 30
_DOUBTED = 0.5  # of the regression's correction
_DOUBT_PER_LOAD = 0.4  # empirical: it covers the simulator's task families on seeds 0 to 2
_MOST_REASONS = 10


class _Replicate(NamedTuple):
    cost: float
    uncorrected: float
    gaps: Counter[str]
    tasks: int
    load_change: float
    """The mean over tasks of |log(their target's usual load ÷ that in the log)|, if a queue's delay is a cost."""


def evaluate(
    problem: Json,
    log: bytes,
    controller: Json | str | None = None,
    *,
    seed: int = 0,
    columns: Mapping[str, str] | None = None,
    aliases: Mapping[str, str] | None = None,
    progress: Callable[[Sequence[int]], Iterable[int]] = iter,
) -> Json:
    """What a controller would have cost over a log's period, starting from nothing and with exploration included.

    The period is played again ten times, each on a bootstrap of the log. Each task's outcome is drawn from logged
    tasks that had the same target and a like size, setting, load and time.

    Returns `supported`, `logged_cost`, and `cost` with `low` and `high`, a 95 % interval; all are means for one slot
    or task. `saving` has `saving`, `low` and `high`, against the log. Where the log cannot support an estimate, those
    are None and `reasons` says why. `reading` says how the file was understood; `columns` and `aliases` are as for
    `Learner.learn_log`. `progress` may wrap the replicates, to show how far they have come.

    >>> cam = {"id": "cam", "power_w": {"max": 1}, "cpu_hz": {"max": 1e9}}
    >>> log = "slot,device,target,power_w,cpu_hz,cost\\n" + "".join(f"{n},cam,local,1,1e9,3\\n" for n in range(200))
    >>> evaluate({"kind": "offloading", "stations": ["north"], "devices": [cam]}, log.encode())["reasons"]
    ["'north' was never tried."]
    """
    definition = read_problem(given := plain(problem))
    if definition.kind not in REPLAYS:
        raise InvalidInput("problem.kind", f"must be {' or '.join(REPLAYS)} to be evaluated, not {definition.kind}")
    given.pop("holdout", None)
    settings = read_controller({"kind": controller} if isinstance(controller, str) else controller, definition.kind)
    rng = np.random.default_rng(parse(Seed, plain(seed), "seed"))
    Learner(given, settings)  # refuses what the controller cannot honour, before the log is read
    slots = definition.read_log(log, columns, aliases)
    most = min(MOST_SLOTS, MOST_TASKS // len(given.get("devices", [None])))
    replay = REPLAYS[definition.kind](definition, slots[-max(most, LEAST_SLOTS) :])
    result = {"controller": settings["kind"], "per": replay.noun, "logged": len(slots), "replayed": len(replay.slots)}
    result |= {"reading": str(slots.reading), "supported": False} | dict.fromkeys(
        ("logged_cost", "cost", "low", "high", "saving")
    )
    reasons = list(replay.gaps())
    if len(slots) < LEAST_SLOTS:
        reasons.insert(0, f"The log has {len(slots)} {replay.noun}s, and {LEAST_SLOTS} are needed.")
    if reasons:
        return result | {"reasons": _shortened(reasons)}

    logged_cost, failure_cost = _logged_cost(replay)
    matchers = {target: Matcher(tasks, replay.metrics, replay.delay) for target, tasks in replay.tasks.items()}
    replicates: list[_Replicate] = []
    for _ in progress(range(REPLICATES)):
        learner = Learner(given, settings, seed=int(rng.integers(2**31)))
        replicates.append(_replicate(replay, matchers, learner, failure_cost, rng))
        # Judged against all ten, so that a hopeless log is given up early.
        if reasons := _unsupported(replicates):
            return result | {"logged_cost": logged_cost, "reasons": _shortened(reasons)}
    cost, low, high = _interval(replicates)
    savings = {
        key: saving(each, logged_cost or math.nan) for key, each in (("saving", cost), ("low", high), ("high", low))
    }
    figures = {"logged_cost": logged_cost, "cost": cost, "low": low, "high": high}
    return result | figures | {"supported": True, "saving": savings if logged_cost else None, "reasons": []}


def _logged_cost(replay: Replay) -> tuple[float, float]:
    """The log's mean, and what a lost task counts for."""
    from mecbo._bayes.failures import default_failure_cost  # which imports Numba

    tasks = [task for each in replay.tasks.values() for task in each]
    costs = [replay.cost(task.metrics) for task in tasks if task.outcome == "ok"]
    if (failure_cost := replay.problem.failure_cost) is None:
        failure_cost = default_failure_cost(math.fsum(costs) / max(len(costs), 1))
    return (math.fsum(costs) + failure_cost * (len(tasks) - len(costs))) / len(replay.slots), failure_cost


def _replicate(
    replay: Replay, matchers: dict[str, Matcher], learner: Learner, failure_cost: float, rng: np.random.Generator
) -> _Replicate:
    weights, gaps, costs = rng.exponential(size=_STRETCHES), Counter[str](), []
    elasticity, changes = rng.random(), defaultdict[str, float](float)
    for matcher in matchers.values():
        matcher.resample(weights, elasticity, rng)

    def draw(target: str, case: Case) -> Match:
        match = matchers[target].match(case, rng) if target in matchers else Match("error", {}, {}, None)
        costs.append([replay.cost(each) if match.outcome == "ok" else failure_cost for each in match[1:3]])
        if target in matchers and replay.delay and replay.delay in replay.problem.weights:
            changes[target] += math.log(float(case.levers[LOAD]) / matchers[target].usual_load)
        if match.gap:
            gaps[f"on {quote(target)}, the log {match.gap}"] += 1
        return match

    replay.play(learner, draw)
    cost, uncorrected = (np.sum(costs, axis=0) / len(replay.slots)).tolist()
    return _Replicate(cost, uncorrected, gaps, len(costs), sum(map(abs, changes.values())) / len(costs))


def _unsupported(replicates: list[_Replicate]) -> list[str]:
    gaps = sum((each.gaps for each in replicates), Counter[str]())
    if gaps.total() <= MOST_UNSUPPORTED * REPLICATES * replicates[0].tasks:
        return []
    tasks = sum(each.tasks for each in replicates)
    return [
        f"The controller would take {count / tasks:.1%} of tasks beyond the log: {gap}."
        for gap, count in gaps.most_common()
    ]


def _interval(replicates: list[_Replicate]) -> tuple[float, float, float]:
    """For one run, and not for the mean of many. The replicates share their regression's form, and so cannot show its
    error: a part of the correction that it made is added on both sides. Nor does a log's passing peak show what a
    target does under that load for good, so the interval also widens with the change in load.
    """
    costs, uncorrected = np.array([each[:2] for each in replicates]).T
    cost = float(costs.mean())
    reach = _STUDENT * costs.std(ddof=1) * math.sqrt(1 + 1 / REPLICATES) + _DOUBTED * abs(cost - uncorrected.mean())
    doubt = math.expm1(_DOUBT_PER_LOAD * np.mean([each.load_change for each in replicates]))
    reach += doubt * (abs(cost) + reach)
    if costs.min() > 0:
        return cost, float(cost / (1 + reach / cost)), cost + float(reach)
    return cost, cost - float(reach), cost + float(reach)


def _shortened(reasons: list[str]) -> list[str]:
    more = len(reasons) - _MOST_REASONS
    return [*reasons[:_MOST_REASONS], f"And {more} more like these."] if more > 0 else reasons
