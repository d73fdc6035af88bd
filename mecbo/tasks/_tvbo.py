"""The time-varying Bayesian optimisation of Yan, Lu and Giannakis (2024), with a task in place of a slot.

One EXP3 agent draws the target, and the paper's GP then sets the knobs. The GP's input is laid out for M devices with
two knobs each, so the coordinates are padded with zeros and the target is repeated, which leaves the kernel as it is.
"""

import logging
import math
from collections.abc import Sequence
from copy import deepcopy
from typing import ClassVar

import numpy as np

from mecbo._core.errors import InvalidInput, import_extra
from mecbo._core.records import Alert, Observation, Proposal, Suggestion
from mecbo.offloading._paper.exp3 import Exp3
from mecbo.offloading._paper.options import ContextualTvboOptions, TvboOptions
from mecbo.offloading._paper.scaling import OUTSIDE, relative_loss, standardise
from mecbo.offloading._paper.tvbo import (
    BELIEVED_PENDING,
    HYPERPARAMETERS,
    NORMAL_95,
    PAST_CANDIDATES,
    RANDOM_CANDIDATES,
)
from mecbo.tasks._controller import TasksController
from mecbo.tasks._in_flight import Sent
from mecbo.tasks._problem import TasksProblem
from mecbo.tasks._thompson.accounts import Accounts
from mecbo.typing import Floats, Ints, Json

log = logging.getLogger("mecbo")

_RECENT_COSTS = 40
_MOST_OPEN = 1024
_SIZES = ("size", "work")


class Cube:
    """Settings as points: an ordered knob has one coordinate from 0 to 1, and a choice has one for each value."""

    def __init__(self, problem: TasksProblem) -> None:
        self._space, self._numeric = problem.space, [knob.is_numeric for knob in problem.knobs.values()]
        self._tables = [
            np.eye(len(values)) / math.sqrt(2)  # any two choices are as far apart as the ends of a range
            if knob.choices
            else np.array([[self._position(k, value)] for value in values])
            for k, (knob, values) in enumerate(zip(problem.knobs.values(), self._space.values, strict=True))
        ]
        self._edges = np.cumsum([0, *(table.shape[1] for table in self._tables)])
        self.width = 2 * max(math.ceil(self._edges[-1] / 2), 1)

    def points(self, target: int, settings: Ints) -> Floats:
        """A knob that the target lacks lies at 0."""
        points = np.zeros((len(settings), self.width))
        for k in np.flatnonzero(self._space.exists[target]):
            points[:, self._edges[k] : self._edges[k + 1]] = self._tables[k][settings[:, k]]
        return points

    def point(self, knobs: Json) -> Floats:
        """For any values, on the grid or off it."""
        point = np.zeros(self.width)
        for k, name in enumerate(self._space.knobs):
            value, values = knobs.get(name), self._space.values[k]
            if value in values:
                point[self._edges[k] : self._edges[k + 1]] = self._tables[k][values.index(value)]
            elif self._numeric[k] and isinstance(value, int | float):
                point[self._edges[k]] = self._position(k, value)
        return point

    def nearest(self, target: int, points: Floats) -> Ints:
        """Each point's setting. Where that is forbidden, the target's middle one."""
        settings = np.tile(self._space.middle[target], (len(points), 1))
        for k in np.flatnonzero(self._space.exists[target]):
            own = points[:, None, self._edges[k] : self._edges[k + 1]]
            settings[:, k] = np.square(own - self._tables[k]).sum(axis=2).argmin(axis=1)
        return np.where(self._space.permitted(settings)[target, :, None], settings, self._space.middle[target])

    def _position(self, k: int, value: float | str) -> float:
        values = self._space.values[k]
        if not self._numeric[k]:
            return values.index(value) / max(len(values) - 1, 1)
        return min(max((value - values[0]) / (values[-1] - values[0] or 1), -OUTSIDE), OUTSIDE)


class Tvbo(TasksController):
    """`tvbo` for tasks. It knows nothing of queues, devices or features. Its options are those for offloading.

    The paper has no budgets. Here their prices are added to the cost, as in the default controller.

    >>> from mecbo import Learner
    >>> problem = {"kind": "tasks", "targets": ["gpu"], "knobs": {"threads": {"levels": [1, 2, 4, 8, 16]}}}
    >>> learner = Learner(problem, "tvbo", seed=1)
    >>> for _ in range(12):
    ...     answer = learner.suggest()
    ...     learner.observe(answer, metrics={"delay_s": 1 / answer.decision["knobs"]["threads"]})
    >>> answer.decision["knobs"]
    {'threads': 16}
    """

    options_type: ClassVar[type[TvboOptions]] = TvboOptions
    honours = frozenset({"budgets"})

    def __init__(self, problem: TasksProblem, options: TvboOptions, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._surrogate = import_extra("mecbo.offloading._paper.surrogate", "gp", "A Gaussian-process controller")
        given = {name: value for name, value in options if name in HYPERPARAMETERS}
        self._learned = [name for name, value in given.items() if value is None]
        self._hyperparameters = given | {name: HYPERPARAMETERS[name].first for name in self._learned}
        self._cube, self._accounts = Cube(problem), Accounts(problem)
        self._targets = Exp3(self.space.usable[None], options)
        self._window: list[Json] = []  # in the caller's terms, so that it outlasts a change of the problem
        self._open: dict[int, Json] = {}
        self._counts = {"tasks": 0, "observed": 0, "since_fit": 0, "fits": 0, "fit_failures": 0, "failures_in_a_row": 0}

    def suggest(self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator) -> Proposal:
        space, cube = self.space, self._cube
        [target], [chance] = (each.tolist() for each in self._targets.draw(rng, self.open_targets(context)[0][None]))

        def snap(points: Floats) -> Floats:
            return cube.points(target, cube.nearest(target, points))

        drawn = snap(cube.points(target, rng.integers(space.sizes, size=(RANDOM_CANDIDATES, len(space.sizes)))))
        point, prediction = drawn[0], None
        if len(self._window) >= min(self.options.initial_slots, self.options.window) and space.exists[target].any():
            awaited = list(self._open.values())[-BELIEVED_PENDING:]
            now = self._row(context, {"target": space.targets[target], "knobs": {}})
            inputs, costs = self._inputs([*self._window, *awaited, now]), standardise(self._costs(self._window))
            past = snap(inputs[np.argsort(costs.values, kind="stable")[:PAST_CANDIDATES], : cube.width])
            try:
                point, mean, variance = self._surrogate.search(
                    inputs, costs.values, self._hyperparameters, np.vstack([past, drawn]), snap, self.options
                )
            except Exception:  # a control loop needs a decision whatever went wrong in the numerics
                log.warning("The GP gave no posterior, so the cheapest recent knobs stand.", exc_info=True)
                point = past[0]
            else:
                cost = costs.centre + costs.scale * mean
                reach = costs.scale * NORMAL_95 * math.sqrt(variance + self._hyperparameters["noise_variance"])
                prediction = None if self.problem.budgets else {"cost": cost, "low": cost - reach, "high": cost + reach}
        return Proposal(space.decision(target, cube.nearest(target, point[None])[0]), {"chance": chance}, prediction)

    def follow(self, suggestion: Suggestion) -> None:
        super().follow(suggestion)
        chance = (suggestion.memo or {}).get("chance", 1.0)
        self._open[suggestion.slot] = self._row(suggestion.context, suggestion.decision) | {"chance": chance}
        self._counts["tasks"] += 1
        if len(self._open) > _MOST_OPEN:
            del self._open[next(iter(self._open))]

    def observe(self, observation: Observation) -> None:
        is_logged, feedback = observation.suggested is None, observation.feedback
        was_timed_out = not is_logged and self.was_timed_out(observation.slot)
        super().observe(observation)
        row = self._row(observation.context, observation.decision)
        if not is_logged and (sent := self._open.pop(observation.slot, None)):
            row |= {"time": sent["time"], "chance": sent["chance"] if sent["target"] == row["target"] else 1.0}
        failed, metrics = feedback.get("outcome", "ok") != "ok", feedback.get("metrics", {})
        if is_logged:
            self._counts["tasks"] += 1
        else:
            (self._accounts.amend if was_timed_out else self._accounts.enter)(row["target"], metrics, failed=failed)
        if failed:
            self._learn(row | {"cost": None, "metrics": metrics}, may_fit=not is_logged)
        elif (cost := self.problem.cost(observation)) is not None:
            self._accounts.note_cost(cost)
            self._learn(row | {"cost": cost, "metrics": metrics}, may_fit=not is_logged)

    def observe_failure(self, suggestion: Suggestion) -> None:
        super().observe_failure(suggestion)
        self._open.pop(suggestion.slot, None)

    def _give_up(self, slot: int, sent: Sent) -> None:
        row = self._open.pop(slot, None)
        if self.problem.timeout_s is not None:
            self._accounts.enter(sent.target, {}, failed=True)
            if row:
                self._learn(row | {"cost": None, "metrics": {}}, may_fit=False)

    def _row(self, context: Json, decision: Json) -> Json:
        sizes = [math.log(context[name]) if context.get(name) else None for name in _SIZES]
        return deepcopy(decision) | {"time": self._counts["tasks"], "sizes": sizes}

    def _learn(self, row: Json, *, may_fit: bool) -> None:
        """A `cost` of None is a failed task's."""
        self._window = sorted([*self._window, row], key=lambda each: each["time"])[-self.options.window :]
        recent, scale = self._costs([*self._window[-_RECENT_COSTS:], row]), self.options.cost_scale
        loss = relative_loss(recent[-1], recent[:-1]) if scale is None else recent[-1] / scale
        target = self.space.target_index.get(row["target"], -1)
        self._targets.update(np.array([target]), np.array([row.get("chance", 1.0)]), loss)
        self._counts["observed"] += 1
        self._counts["since_fit"] += 1
        if may_fit and self._learned and self.space.knobs and self._counts["since_fit"] >= self.options.refit_every:
            self._refit()

    def _costs(self, rows: Sequence[Json]) -> Floats:
        """At today's prices."""
        accounts = self._accounts
        return np.array(
            [
                (accounts.failure_cost if row["cost"] is None else row["cost"])
                + accounts.penalty(row["metrics"], failed=row["cost"] is None)
                for row in rows
            ]
        )

    def _inputs(self, rows: Sequence[Json]) -> Floats:
        width, index = self._cube.width, self.space.target_index
        logs = np.ma.masked_invalid(np.array([row["sizes"] for row in rows], float))
        sizes = np.pad((logs - logs.mean(axis=0)).filled(0), ((0, 0), (0, width - len(_SIZES))))
        targets = np.tile([[index.get(row["target"], -1)] for row in rows], width // 2)
        times = [row["time"] - rows[-1]["time"] for row in rows]
        return np.column_stack([[self._cube.point(row["knobs"]) for row in rows], targets, sizes, times])

    def _refit(self) -> None:
        counts, bounds = self._counts, {name: HYPERPARAMETERS[name][1:] for name in self._learned}
        # Two numbers in the key keep this generator apart from every slot's.
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(counts["observed"], 1)))
        low, high = np.log(list(bounds.values())).T
        starts = rng.uniform(low, high, (self.options.fit_starts, len(bounds)))
        starts[0], counts["since_fit"] = np.log([self._hyperparameters[name] for name in bounds]), 0
        known = self._inputs(self._window), standardise(self._costs(self._window)).values
        try:
            self._hyperparameters |= self._surrogate.fit(*known, self._hyperparameters, bounds, starts, self.options)
        except Exception:  # the observation is kept whatever went wrong in the numerics
            counts.update(fit_failures=counts["fit_failures"] + 1, failures_in_a_row=counts["failures_in_a_row"] + 1)
            log.warning("The GP fit failed, so the last good fit stands.", exc_info=True)
        else:
            counts.update(fits=counts["fits"] + 1, failures_in_a_row=0)

    def change(self, problem: TasksProblem) -> None:
        old, weights = self.problem, self._targets.log_weights[0]
        super().change(problem)
        self._cube = Cube(problem)
        self._accounts.change(problem)
        # Index −1 reads the mean, which a new target starts from.
        former = [old.space.target_index.get(name, -1) for name in self.space.targets]
        usual = weights[old.space.usable].mean()
        inherited = np.append(np.where(old.space.usable, weights, usual), usual)[former]
        self._targets = self._targets.successor(self.space.usable[None], inherited[None], np.zeros(1, np.intp))
        if problem.weights != old.weights:
            self._window = []

    def save(self) -> Json:
        own = {"window": self._window, "open": [[*each] for each in self._open.items()], "counts": self._counts}
        parts = {"targets": self._targets.save(), "accounts": self._accounts.save()}
        return super().save() | deepcopy(own) | parts | {"hyperparameters": dict(self._hyperparameters)}

    def load(self, state: Json) -> None:
        super().load(state)
        self._targets.load(state["targets"])
        self._accounts.load(state["accounts"])
        self._window, self._open = deepcopy(state["window"]), dict(deepcopy(state["open"]))
        self._counts, self._hyperparameters = dict(state["counts"]), dict(state["hyperparameters"])

    def status(self) -> Json:
        status = super().status()
        for target, chance in zip(status["targets"].values(), self._targets.probabilities()[0].tolist(), strict=True):
            target["probability"] = chance
        budgets = [each.status() for each in self._accounts.budgets]
        return status | {"budgets": budgets, "fits": self._counts["fits"], **self._hyperparameters}

    def gauges(self) -> dict[str, float]:
        return self._accounts.gauges() | self._hyperparameters | {"fit_failures": self._counts["fit_failures"]}

    def alerts(self) -> list[Alert]:
        alerts = [alert for budget in self._accounts.budgets for alert in budget.alerts()]
        if self._counts["failures_in_a_row"]:
            alerts.append(Alert("fit_failed", "The latest GP fit failed, so decisions come from the last good one."))
        return alerts


class ContextualTvbo(Tvbo):
    """`contextual-tvbo` for tasks: as `Tvbo`, with a kernel over the logarithms of `size` and `work` as well.

    >>> from mecbo import Learner
    >>> Learner({"kind": "tasks", "targets": ["gpu"]}, "contextual-tvbo").suggest({"size": 81234}).decision
    {'target': 'gpu', 'knobs': {}}
    """

    options_type = ContextualTvboOptions

    def check_context(self, context: Json) -> None:
        if not any(name in context for name in _SIZES):
            raise InvalidInput("context.size", "is required by contextual-tvbo, unless work is given")
