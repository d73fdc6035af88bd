"""A holdout as it runs: which trial a decision belongs to, and when its cost is entered."""

from collections import OrderedDict
from typing import Any

from mecbo._core.records import Alert, Observation, Suggestion
from mecbo._supervision import trial
from mecbo._supervision.holdout import Cell, Stage
from mecbo._supervision.overlap import Overlap
from mecbo._supervision.saving import CarryOver
from mecbo._supervision.steering import Steering
from mecbo._supervision.trial import Trial
from mecbo.typing import Json

_TIMED_OUT = Observation(0, {}, {}, {"outcome": "timeout"})
_MOST_TIMED_OUT = 10_000  # that are remembered; feedback for an older one counts beside its timeout


class Experiment:
    """Each change of the holdout starts a new trial, from short blocks.

    A suggestion's note `cell` is its trial and its `Cell`. A changed problem does not say how many suggestions came
    before it, so the first ones after it only note their `number`, and the trial starts after the first to be answered.
    """

    def __init__(self, steering: Steering[Any]) -> None:
        self._steering = steering
        self._count = 0
        self._start: int | None = 0
        self._begin()

    def _begin(self) -> None:
        self._trial, self._overlap = Trial(), Overlap()
        self._stage: Stage | None = None
        self._awaited: OrderedDict[int, Cell] = OrderedDict()
        self._timed_out: OrderedDict[int, None] = OrderedDict()

    def notes(self, number: int) -> Json:
        """For the deployment's suggestion `number`."""
        if self._start is None:
            return {"number": [self._count, number]}
        cell = self._steering.problem.holdout.cell(max(number - self._start, 0), self._key, self._stage)
        return {"cell": [self._count, *map(int, cell)]} | ({"holdout": True} if cell.is_baseline else {})

    def follow(self, suggestion: Suggestion) -> None:
        """Enters the tasks that have timed out unanswered, or an arm could hide its worst behind silence."""
        while self._awaited and self._steering.is_awaited(next(iter(self._awaited))) is False:
            slot, overdue = self._awaited.popitem(last=False)
            self._overlap.close(overdue, 0.0, None)
            self._enter(overdue, _TIMED_OUT)
            self._timed_out[slot] = None
            if len(self._timed_out) > _MOST_TIMED_OUT:
                self._timed_out.popitem(last=False)
        if not (cell := self._cell(suggestion.notes)):
            return
        if self._steering.is_awaited(suggestion.slot):
            self._awaited[suggestion.slot] = cell
        self._overlap.follow(cell.number, suggestion.context.get("time_s", 0.0))
        if self._overlap.needs_longer_blocks:
            self._stage = self._steering.problem.holdout.hastened(cell, self._key, self._stage)

    def close(self, slot: int, notes: Json | None, observation: Observation | None) -> None:
        if self._start is None and notes and notes.get("number", [None])[0] == self._count:
            self._start = notes["number"][1] + 1
        if cell := self._cell(notes):
            self._awaited.pop(slot, None)
            if slot in self._timed_out:
                del self._timed_out[slot]
                self._enter(cell, _TIMED_OUT, times=-1)
            elif observation:
                self._overlap.close(cell, observation.context.get("time_s", 0.0), self._steering.delay_s(observation))
            self._enter(cell, observation)

    def change(self, new: Any) -> None:
        """Before the controller's problem changes."""
        steering, old = self._steering, self._steering.problem
        designs = [each.holdout and (each.holdout.share, each.holdout.block) for each in (old, new)]
        if designs[0] and designs[0] == designs[1] and steering.is_same_trial(new):
            limits = steering.limits(old)
            self._trial.keep_budgets({name for name, each in steering.limits(new).items() if limits.get(name) == each})
        elif any(designs):
            self._count, self._start = self._count + 1, None
            self._begin()

    def status(self) -> Json:
        problem = self._steering.problem
        budgets = self._trial.budgets(self._steering.limits(problem))
        summary = {key: dict(each) if isinstance(each, dict) else each for key, each in self._summary().items()}
        return summary | {"share": problem.holdout.share, "overlap": self._overlap.share, "budgets": budgets}

    def gauges(self) -> dict[str, float]:
        summary = self._summary()
        names = {"saving": "saving", "saving_low": "low", "saving_high": "high"}
        return {} if summary["saving"] is None else {name: summary[key] for name, key in names.items()}

    def alerts(self) -> list[Alert]:
        return trial.alerts(self._summary())

    def save(self) -> Json:
        return {
            "count": self._count,
            "start": self._start,
            "trial": self._trial.save(),
            "awaited": [[slot, *cell] for slot, cell in self._awaited.items()],
            "timed_out": list(self._timed_out),
            "stage": self._stage and list(self._stage),
            "overlap": self._overlap.save(),
        }

    def load(self, state: Json) -> None:
        self._count, self._start = state["count"], state["start"]
        self._timed_out = OrderedDict.fromkeys(state["timed_out"])
        self._awaited = OrderedDict((slot, Cell(*cell)) for slot, *cell in state["awaited"])
        self._trial.load(state["trial"])
        if stage := state.get("stage"):
            self._stage = Stage(*stage)
        if overlap := state.get("overlap"):
            self._overlap.load(overlap)

    @property
    def _key(self) -> tuple[int, int]:
        return self._steering.controller.seed, self._count

    def _summary(self) -> Json:
        carry_over = CarryOver(self._overlap.share, self._steering.baseline_heeds_load())
        return self._trial.summary(self._steering.problem.failure_cost, carry_over)

    def _cell(self, notes: Json | None) -> Cell | None:
        count, *cell = notes.get("cell", [None]) if notes else [None]
        return Cell(*cell) if count == self._count else None

    def _enter(self, cell: Cell, observation: Observation | None, times: int = 1) -> None:
        outcome = self._steering.outcome(observation) if observation else None
        self._trial.enter(cell, outcome, self._steering.readings(observation) if observation else {}, times)
