"""Optuna's TPE, tuning the knobs and the weights of a least-connections balancer while it runs."""

from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from mecbo.typing import Json
from mecbo.validation import Schema
from mecbo_sim._studies.task_peers.caller import Caller, Result


class TpeForm(Schema):
    trials: Annotated[int, Field(ge=1)] = 40
    """After this many, it holds the best trial that kept the budgets."""
    tasks_per_trial: Annotated[int, Field(ge=1)] = 10
    startup_trials: Annotated[int, Field(ge=1)] = 10
    weight_range: Annotated[float, Field(gt=1)] = 10.0


@dataclass
class _Trial:
    trial: Any
    weights: list[float]
    sent: int = 0
    results: list[Result] = field(default_factory=list)


class Tpe(Caller):
    """A trial's value is its tasks' mean cost, and each budget is one of its constraints."""

    form_type = TpeForm
    grid = {
        "trials": (20, 40, 80),
        "tasks_per_trial": (3, 6, 10, 20),
        "startup_trials": (5, 10),
        "weight_range": (3.0, 10.0, 30.0),
    }
    libraries = ("optuna",)
    sets_knobs = True

    def __init__(self, *arguments: Any) -> None:
        import optuna

        super().__init__(*arguments)
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        sampler = optuna.samplers.TPESampler(
            seed=self.random.getrandbits(31), n_startup_trials=self.form.startup_trials
        )
        self._study = optuna.create_study(sampler=sampler)
        self._asked = 0
        self._best: tuple[float, float, Json] | None = None  # its overuse of budgets, its cost and its parameters
        self._running = self._next_trial()

    def choose(self, targets: list[int], in_flight: list[int], context: Json) -> tuple[int, Any]:
        if self._running.sent == self.form.tasks_per_trial:
            self._running = self._next_trial()
        running = self._running
        running.sent += 1
        return min(targets, key=lambda n: (in_flight[n] + 1) / running.weights[n]), running

    def learn(self, memo: _Trial, result: Result) -> None:
        memo.results.append(result)
        if memo.trial is None or len(memo.results) < self.form.tasks_per_trial:
            return
        uses = np.ma.masked_invalid([each.uses for each in memo.results]).mean(axis=0).filled(2)
        cost = float(np.mean([each.cost for each in memo.results]))
        for budget, use in zip(self.problem.budgets, uses, strict=True):
            memo.trial.set_constraint(budget.id, use - 1)
        self._study.tell(memo.trial, cost)
        standing = float(np.maximum(uses - 1, 0).sum()), cost
        if self._best is None or standing < self._best[:2]:
            self._best = *standing, memo.trial.params

    def _next_trial(self) -> _Trial:
        from optuna.trial import FixedTrial

        self._asked += 1
        best = self._best if self._asked > self.form.trials else None
        trial, space = FixedTrial(best[2]) if best else self._study.ask(), self.space
        self.hold(
            [
                trial.suggest_categorical(f"knob {k}", range(size))
                if knob.choices
                else trial.suggest_int(f"knob {k}", 0, size - 1)
                for k, (knob, size) in enumerate(zip(self.problem.knobs.values(), space.sizes.tolist(), strict=True))
            ]
        )
        weights = [1.0]
        if len(space.targets) > 1:
            weights = [
                trial.suggest_float(f"weight {name}", 1, self.form.weight_range, log=True) for name in space.targets
            ]
        return _Trial(None if best else trial, weights)
