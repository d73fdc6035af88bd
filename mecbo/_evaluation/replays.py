"""A log's period played again with a learner, which meets the load that its own decisions make."""

import heapq
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

from mecbo._core.errors import InvalidInput, quote
from mecbo._core.problem import LoggedSlot
from mecbo._evaluation.matching import LOAD, Case, Logged, Match
from mecbo._learner import Answer, Learner
from mecbo.offloading import LOCAL, OffloadingProblem
from mecbo.tasks import TasksProblem
from mecbo.typing import Json

LEAST_ON_TARGET = 20
LEAST_ON_LINK = 5
_DELAY = "delay_s"
_SENT = "the number of a device's tasks in flight"

Draw = Callable[[str, Case], Match]


class Replay(ABC):
    """`tasks` holds what the log has on each target. `metrics` are those that a learner needs, the cost's first."""

    noun: ClassVar[str]
    delay: ClassVar[str | None] = None
    metrics: list[str]

    def __init__(self, problem: Any, slots: Sequence[LoggedSlot]) -> None:
        self.problem, self.slots = problem, slots
        self.tasks: dict[str, list[Logged]] = defaultdict(list)

    @abstractmethod
    def gaps(self) -> Iterator[str]:
        """What the log lacks, whatever a controller would do."""

    @abstractmethod
    def cost(self, metrics: dict[str, float]) -> float:
        """Of one task that was not lost."""

    @abstractmethod
    def play(self, learner: Learner, draw: Draw) -> None: ...

    def _rare(self, targets: Sequence[str]) -> Iterator[str]:
        for name in targets:
            if (count := len(self.tasks.get(name, ()))) < LEAST_ON_TARGET:
                tried = f"has only {count} tasks in the log, and {LEAST_ON_TARGET} are needed"
                yield f"{quote(name)} {tried if count else 'was never tried'}."


class OffloadingReplay(Replay):
    noun = "slot"
    problem: OffloadingProblem

    def __init__(self, problem: OffloadingProblem, slots: Sequence[LoggedSlot]) -> None:
        super().__init__(problem, slots)
        self.metrics = list(dict.fromkeys(["cost", *(budget.metric for budget in problem.budgets)]))
        for index, slot in enumerate(slots):
            for name, target, case in self._cases(index, slot.decision):
                told = slot.feedback.get("devices", {}).get(name, {})
                if len(slot.decision) == 1:
                    told = {"cost": slot.feedback["cost"]} | told
                self.tasks[target].append(Logged(case, "error" if told.get("failed") else "ok", told))

    def gaps(self) -> Iterator[str]:
        logged = [(target, task) for target, tasks in self.tasks.items() for task in tasks]
        if any(task.outcome == "ok" and "cost" not in task.metrics for _, task in logged):
            yield "The log gives only each slot's total cost, and each device's own is needed."
            return
        space, tried = self.problem.space, Counter((task.case.givens["device"], target) for target, task in logged)
        active = {device for device, _ in tried}
        pairs = zip(space.links.device.tolist(), space.links.target.tolist(), strict=True)
        links = [(space.devices[m], space.targets[n]) for m, n in pairs if space.devices[m] in active]
        yield from self._rare(list(dict.fromkeys(target for _, target in links)))
        for device, target in links:
            if (count := tried[device, target]) < LEAST_ON_LINK and len(self.tasks.get(target, ())) >= LEAST_ON_TARGET:
                times = f"in only {count} slots, and {LEAST_ON_LINK} are needed" if count else "in no slot"
                yield f"Device {quote(device)} ran on {quote(target)} {times}."

    def cost(self, metrics: dict[str, float]) -> float:
        return metrics["cost"]

    def play(self, learner: Learner, draw: Draw) -> None:
        for index, slot in enumerate(self.slots):
            answer, devices = learner.suggest(slot.context), dict[str, Json]()
            for name, target, case in self._cases(index, answer.decision):
                match = draw(target, case)
                told = {key: value if key == "cost" else max(value, 0.0) for key, value in match.metrics.items()}
                devices[name] = told if match.outcome == "ok" else {"failed": True}
            learner.observe(answer, cost=sum(each.get("cost", 0.0) for each in devices.values()), devices=devices)

    def _cases(self, index: int, decision: Json) -> Iterator[tuple[str, str, Case]]:
        loads = Counter(action["target"] for action in decision.values())
        for name, action in decision.items():
            target, known = action["target"], self.slots[index].context.get("devices", {}).get(name, {})
            knob = "cpu_hz" if target == LOCAL else "power_w"
            levers = ({knob: action[knob]} if knob in action else {}) | (
                {} if target == LOCAL else {LOAD: loads[target]}
            )
            givens = {"device": name} | {size: known[size] for size in ("bits", "cycles") if size in known}
            if target in known.get("signal_dbm", ()):
                givens["signal_dbm"] = known["signal_dbm"][target]
            yield name, target, Case(index / len(self.slots), levers, givens)


class TasksReplay(Replay):
    noun, delay = "task", _DELAY
    problem: TasksProblem

    def __init__(self, problem: TasksProblem, slots: Sequence[LoggedSlot]) -> None:
        super().__init__(problem, slots)
        self.metrics = list(dict.fromkeys([*problem.weights, _DELAY, *(each.metric for each in problem.budgets)]))
        queues = _Queues()
        for index, slot in enumerate(slots):
            queues.advance(slot.context)
            case, metrics = self._case(index, slot.decision, queues), slot.feedback.get("metrics", {})
            outcome = slot.feedback.get("outcome", "ok")
            self.tasks[slot.decision["target"]].append(Logged(case, outcome, metrics))
            queues.add(slot.context, slot.decision["target"], self._duration_s(outcome, metrics), None)

    def gaps(self) -> Iterator[str]:
        if not any(_DELAY in task.metrics for tasks in self.tasks.values() for task in tasks):
            yield "The log has no delay_s, so the load that each task met is unknown."
        space = self.problem.space
        yield from self._rare([name for name, usable in zip(space.targets, space.usable, strict=True) if usable])

    def cost(self, metrics: dict[str, float]) -> float:
        return sum(weight * metrics[name] for name, weight in self.problem.weights.items())

    def play(self, learner: Learner, draw: Draw) -> None:
        queues = _Queues()
        for index, slot in enumerate(self.slots):
            for answer, match in queues.advance(slot.context):
                learner.observe(answer, outcome=match.outcome, metrics=match.metrics)
            try:
                answer = learner.suggest(slot.context)
            except InvalidInput:  # every target is full, so the task is lost
                draw("", Case(0, {}, {}))
                continue
            match = draw(answer.decision["target"], self._case(index, answer.decision, queues))
            if (delay_s := match.metrics.get(_DELAY, 0.0)) < 0:
                match.metrics[_DELAY] = 0.0
            duration_s = self._duration_s(match.outcome, match.metrics) if delay_s >= 0 else 0.0
            queues.add(slot.context, answer.decision["target"], duration_s, (answer, match))

    def _duration_s(self, outcome: str, metrics: dict[str, float]) -> float:
        return metrics.get(_DELAY, (self.problem.timeout_s or 0.0) if outcome == "timeout" else 0.0)

    def _case(self, index: int, decision: Json, queues: "_Queues") -> Case:
        context, target = self.slots[index].context, decision["target"]
        knobs = self.problem.knobs
        levers = {
            f"the knob {quote(name)}": value if knobs[name].is_numeric else str(value)
            for name, value in decision.get("knobs", {}).items()
        }
        givens: Json = {name: context[name] for name in ("device", "size", "work") if name in context}
        for name, value in (context.get("features", {}) | context.get("targets", {}).get(target, {})).items():
            givens[f"the feature {quote(name)}"] = str(value) if isinstance(value, bool) else value
        if "device" in context and target != LOCAL:  # they may share its uplink
            givens[_SENT] = queues.sent(context) + 1
        return Case(index / len(self.slots), levers | {LOAD: queues.load(context, target) + 1}, givens)


class _Queues:
    """The tasks in flight on each target. On `local`, each device has its own."""

    def __init__(self) -> None:
        self._ends: list[tuple[float, int, tuple[str, str], str, Any]] = []
        self._sent: Counter[str] = Counter()
        self._loads: Counter[tuple[str, str]] = Counter()
        self._count = 0

    def advance(self, context: Json) -> list[tuple[Answer, Match]]:
        """Ends the tasks that are done when this one arrives."""
        ended = []
        while self._ends and self._ends[0][0] <= context["time_s"]:
            _, _, place, device, task = heapq.heappop(self._ends)
            self._sent[device] -= place[0] != LOCAL
            self._loads[place] -= 1
            ended.append(task)
        return ended

    def load(self, context: Json, target: str) -> int:
        return self._loads[_place(context, target)]

    def sent(self, context: Json) -> int:
        """This device's tasks on shared targets."""
        return self._sent[context.get("device", "")]

    def add(self, context: Json, target: str, duration_s: float, task: tuple[Answer, Match] | None) -> None:
        self._count += 1
        place, device = _place(context, target), context.get("device", "")
        self._loads[place] += 1
        self._sent[device] += target != LOCAL
        heapq.heappush(self._ends, (context["time_s"] + duration_s, self._count, place, device, task))


def _place(context: Json, target: str) -> tuple[str, str]:
    return target, context.get("device", "") if target == LOCAL else ""


REPLAYS: dict[str, type[Replay]] = {"offloading": OffloadingReplay, "tasks": TasksReplay}
