"""A moving average of each target's cost, inflated by its tasks in flight: the rule that engineers write themselves."""

from typing import Any

from mecbo.typing import Json
from mecbo.validation import Schema
from mecbo_sim._studies.task_peers.caller import Caller, Result
from mecbo_sim._worlds.base import Share
from mecbo_sim._worlds.tasks.settings import Amount


class EwmaForm(Schema):
    step: Share = 0.1
    """The weight of the newest cost."""
    crowding: Amount = 0.3
    """The share by which each task in flight is taken to raise the cost."""
    exploration: Share = 0.01
    """The share of tasks that go to a random target."""
    fading: Share = 0.001
    """With each task, every average shrinks by this share, so that a target which was bad is tried again."""
    per_device: Share = 0.3
    """The weight of a device's own average at a target, beside that of all devices."""


class Ewma(Caller):
    form_type = EwmaForm
    grid = {
        "step": (0.03, 0.1, 0.2, 0.4),
        "crowding": (0.03, 0.1, 0.3, 0.6, 1.0),
        "exploration": (0.0, 0.01, 0.03),
        "fading": (0.0, 0.0003, 0.001, 0.003, 0.01),
        "per_device": (0.0, 0.3, 0.6, 1.0),
    }

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._averages: dict[Any, tuple[float, int, int]] = {}  # its value, its count, and the task when it was set
        self._tasks = 0

    def choose(self, targets: list[int], in_flight: list[int], context: Json) -> tuple[int, Any]:
        self._tasks += 1
        device, form = context.get("device"), self.form

        def expected(n: int) -> tuple[float, int]:
            shared = self._average(n, self.scale / 2)
            cost = shared + form.per_device * (self._average((n, device), shared) - shared)
            return cost + abs(cost) * form.crowding * in_flight[n], in_flight[n]

        n = self.random.choice(targets) if self.random.random() < form.exploration else min(targets, key=expected)
        return n, (n, device, 1 + form.crowding * in_flight[n])

    def learn(self, memo: Any, result: Result) -> None:
        n, device, crowded = memo
        alone = result.penalised / crowded if result.penalised > 0 else result.penalised
        for key in (n, (n, device)):
            average, count = self._average(key, 0.0), self._averages.get(key, (0, 0, 0))[1] + 1
            self._averages[key] = average + max(self.form.step, 1 / count) * (alone - average), count, self._tasks

    def _average(self, key: Any, unknown: float) -> float:
        value, _, set_at = self._averages.get(key, (unknown, 0, self._tasks))
        return value - abs(value) * (1 - (1 - self.form.fading) ** (self._tasks - set_at))
