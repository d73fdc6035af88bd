"""One controller under its holdout and an operator's controls. `Learner` and the service each drive one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

from mecbo._core.controller import Controller
from mecbo._core.errors import InvalidInput
from mecbo._core.problem import Problem
from mecbo._core.records import Alert, Observation, Proposal, Reasons, Suggestion
from mecbo._core.state import load_state, save_state
from mecbo._core.validation import parse
from mecbo._supervision.controls import MOST_CONTROLS, Control, after, in_force, pause
from mecbo._supervision.experiment import Experiment
from mecbo._supervision.steering import Steering, baseline_of, narrowed
from mecbo.offloading._steering import OffloadingSteering
from mecbo.tasks._steering import TasksSteering
from mecbo.typing import Json

_STEERINGS: dict[str, type[Steering[Any]]] = {"offloading": OffloadingSteering, "tasks": TasksSteering}
_MARKS = ("holdout", "paused", "explored")
Record = TypeVar("Record", Suggestion, Observation)


class Supervisor:
    """Decides through a controller, or in its place, and passes every record on to it, so that it learns from all.

    Like a controller, it is a fold over its records, and `decide` changes nothing. The controller need know nothing of
    holdouts or controls: drains and pins reach it in the context, and what it then ignores is overwritten.

    >>> from mecbo.hosting import build_controller, read_problem
    >>> problem = read_problem({"kind": "tasks", "targets": ["near", "far"]})
    >>> supervisor = Supervisor(build_controller(problem, {"kind": "round-robin"}, seed=1))
    >>> supervisor.control(supervisor.read_control({"action": "drain", "target": "near", "expires_in_s": 60}, now_s=0))
    >>> [supervisor.decide(0, {}, [], number=0, now_s=now_s).decision["target"] for now_s in (59, 60)]
    ['far', 'near']
    """

    def __init__(self, controller: Controller[Any]) -> None:
        self.controller = controller
        self.seed, self.follows_suggestions = controller.seed, controller.follows_suggestions
        steering = _STEERINGS.get(controller.problem.kind)
        self._steering = steering(controller) if steering else None
        self._experiment = Experiment(self._steering) if self._steering else None
        self._controls: list[Json] = []
        self._attend()

    @property
    def problem(self) -> Problem:
        return self.controller.problem

    def decide(
        self, slot: int, context: Json, pending: Sequence[Suggestion], *, number: int, now_s: float
    ) -> Suggestion:
        """`number` counts the earlier suggestions, since slots may leap. `now_s` is the clock that controls end by."""
        controller = self.controller
        controller.check_context(context)
        if self._controls or self._running:
            proposal, notes = self._steer(slot, context, pending, number, in_force(self._controls, now_s))
        else:
            proposal, notes = controller.suggest(slot, context, pending, controller.rng(slot)), {}
        if proposal.memo and controller.explain(proposal.memo).explored:
            notes["explored"] = True
        return Suggestion(slot, context, *proposal, notes or None)

    def follow(self, suggestion: Suggestion) -> None:
        self.controller.follow(_as_seen(suggestion))
        if self._attending:
            self._attending.follow(suggestion)
        if self._running:
            self._running.follow(suggestion)

    def check_observation(self, observation: Observation) -> None:
        self.controller.check_observation(observation)

    def observe(self, observation: Observation) -> None:
        seen = _as_seen(observation)
        if observation.notes and "proposed" in observation.notes:
            seen = replace(seen, suggested=observation.notes["proposed"])
        self.controller.observe(seen)
        if self._attending:
            self._attending.observe(observation)
        if self._running:
            self._running.close(observation.slot, observation.notes, observation)

    def observe_failure(self, suggestion: Suggestion) -> None:
        self.controller.observe_failure(_as_seen(suggestion))
        if self._attending:
            self._attending.observe_failure(suggestion)
        if self._running:
            self._running.close(suggestion.slot, suggestion.notes, None)

    def check_problem(self, problem: Problem, now_s: float) -> None:
        """Refuse a changed problem that the controller cannot honour, or in which the controls leave no decision."""
        self.controller.check_problem(problem)
        if controls := self._that_fit(problem, self.controls(now_s)):
            try:
                self._check_controls(problem, controls)
            except InvalidInput as refusal:
                raise InvalidInput("problem", f"does not fit the controls in force ({str(refusal)[:-1]})") from None

    def change(self, problem: Problem) -> None:
        """A control ends with the part that it names."""
        if self._experiment:
            self._experiment.change(problem)
        self.controller.change(problem)
        self._controls = self._that_fit(problem, self._controls)
        self._attend()

    def read_control(self, raw: object, now_s: float) -> Json:
        """The record that a `Control` makes, once checked. Nothing changes until it is given to `control`."""
        record = parse(Control, raw).record(now_s)
        if self._steering is None:
            raise InvalidInput("action", f"controls are for {' and '.join(_STEERINGS)}, not for {self.problem.kind}")
        if record["action"] == "pause":
            record.setdefault("play", "best" if baseline_of(self.problem) is None else "baseline")
        for control in after([], record) or [record]:
            self._steering.check_names(self.problem, control)
        controls = after(self._controls, record)
        if len(controls) > MOST_CONTROLS:
            raise InvalidInput("action", f"at most {MOST_CONTROLS} controls may be in force at once")
        self._check_controls(self.problem, controls)
        return record

    def control(self, record: Json) -> None:
        self._controls = after(self._controls, record)
        self._attend()

    def controls(self, now_s: float) -> list[Json]:
        """Those in force, oldest first. A pin is listed once for its target, and once for each `knob` and `value`."""
        return [dict(control) for control in in_force(self._controls, now_s)]

    def status(self) -> Json:
        status = self.controller.status()
        return status | {"holdout": self._running.status()} if self._running else status

    def gauges(self) -> dict[str, float]:
        gauges = self.controller.gauges()
        return gauges | self._running.gauges() if self._running else gauges

    def alerts(self) -> list[Alert]:
        alerts = self.controller.alerts()
        return [*self._running.alerts(), *alerts] if self._running else alerts

    def save(self) -> bytes:
        if self._steering is None or self._experiment is None:
            return save_state(self.controller)
        own = {"controls": self._controls, "experiment": self._experiment.save(), "steering": self._steering.save()}
        return save_state(self.controller, own)

    def load(self, data: bytes) -> None:
        """Take up what `save` or `save_state` wrote, on a new supervisor. Damage raises `ValueError`."""
        own = load_state(self.controller, data)
        if own and self._steering and self._experiment:
            self._controls = own["controls"]
            self._attend()
            self._experiment.load(own["experiment"])
            self._steering.load(own["steering"])

    def _attend(self) -> None:
        """Without a holdout or a pause, a record costs no more here than two tests."""
        self._running = self._experiment if getattr(self.problem, "holdout", None) else None
        needs_baseline = bool(self._running) or pause(self._controls) == "baseline"
        self._attending = self._steering if needs_baseline else None
        if self._steering:
            self._steering.attend(needs_baseline)

    def _steer(
        self, slot: int, context: Json, pending: Sequence[Suggestion], number: int, controls: list[Json]
    ) -> tuple[Proposal, Json]:
        assert self._steering is not None
        steering, rng, play = self._steering, self.controller.rng(slot), pause(controls)
        # A pause suspends the holdout: its decisions are neither the controller's usual ones nor drawn at random.
        notes: Json = {"paused": play} if play else self._running.notes(number) if self._running else {}
        restriction = steering.restriction(context, controls) if controls else {}
        if restriction := {part: value for part, value in restriction.items() if value}:
            notes["restriction"], context = restriction, narrowed(context, restriction)
        if play == "baseline" or "holdout" in notes:
            return Proposal(steering.enforce(steering.baseline(slot, context, pending, rng), context)), notes
        proposal = (self.controller.exploit if play else self.controller.suggest)(slot, context, pending, rng)
        if restriction and (decision := steering.enforce(proposal.decision, context)) != proposal.decision:
            # The prediction was for another decision.
            return Proposal(decision, proposal.memo), notes | {"proposed": proposal.decision}
        return proposal, notes

    def _check_controls(self, problem: Problem, controls: list[Json]) -> None:
        assert self._steering is not None
        if pause(controls) == "baseline" and baseline_of(problem) is None:
            raise InvalidInput("play", "the problem has no baseline: that comes with a holdout or a guardrail")
        if pause(controls) == "best" and type(self.controller).exploit is Controller.exploit:
            raise InvalidInput(
                "play", "this controller has no best known decision, so a pause needs the baseline of a holdout"
            )
        self._steering.check_possible(problem, controls)

    def _that_fit(self, problem: Problem, controls: list[Json]) -> list[Json]:
        kept = []
        for control in controls:
            assert self._steering is not None
            try:
                self._steering.check_names(problem, control)
            except InvalidInput:
                continue
            kept.append(control)
        return kept


def marks(notes: Json | None) -> Json:
    """Those of `holdout`, `paused` and `explored` that are true of a suggestion, for its answer and its history."""
    return {mark: True for mark in _MARKS if mark in notes} if notes else {}


def explanation(problem: Problem, controller: type[Controller[Any]], suggestion: Suggestion) -> Json:
    """Why a decision was made. `problem` is the one that held at the time."""
    notes, reasons = suggestion.notes or {}, controller.explain(suggestion.memo) if suggestion.memo else Reasons()
    steering = _STEERINGS.get(problem.kind)
    by = {None: "controller", True: "exploration", False: "best"}[reasons.explored]
    return {
        "slot": suggestion.slot,
        "by": "holdout" if "holdout" in notes else f"pause-{notes['paused']}" if "paused" in notes else by,
        "prediction": suggestion.prediction,
        "choices": steering.choices(problem, suggestion, notes.get("restriction", {}), reasons) if steering else [],
    }


def _as_seen(record: Record) -> Record:
    """With the context in which the controller decided."""
    if record.notes and "restriction" in record.notes:
        return replace(record, context=narrowed(record.context, record.notes["restriction"]))
    return record
