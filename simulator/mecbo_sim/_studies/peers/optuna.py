"""Optuna's TPE and GP samplers, through its ask-and-tell interface and with their default settings."""

from abc import abstractmethod
from collections import deque
from functools import cached_property
from typing import Any, NamedTuple

from mecbo.typing import Json
from mecbo_sim._studies.peers.tuner import Search

# A study cannot drop trials, so a window is a new study from the latest ones, once it is this many over.
WINDOW_STEP = 10
KNOBS = ("power_w", "cpu_hz")


class _Ticket(NamedTuple):
    decision: Json
    trial: Any


class _Optuna(Search):
    def __init__(self, *arguments: Any) -> None:
        import optuna

        super().__init__(*arguments)
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._finished: deque[Any] = deque(maxlen=self.form.window or 0)
        self._new_study()

    @abstractmethod
    def _sampler(self, seed: int) -> Any: ...

    def ask(self) -> tuple[Json, Any]:
        trial, decision = self._study.ask(), {}
        for device in self.devices:
            action = {"target": trial.suggest_categorical(f"{device.id} target", self.targets[device.id])}
            for knob in KNOBS:
                span = getattr(device, knob)
                action[knob] = trial.suggest_float(  # type: ignore[assignment]
                    f"{device.id} {knob}", span.low, span.high, log=self.form.log_knobs
                )
            decision[device.id] = action
        return decision, _Ticket(decision, trial)

    def tell(self, decision: Json, cost: float, ticket: Any) -> None:
        from optuna.trial import TrialState, create_trial

        is_running = ticket is not None and ticket.trial.study is self._study
        if is_running and ticket.decision == decision:
            finished = self._study.tell(ticket.trial, cost)
        else:
            finished = create_trial(params=self._parameters(decision), distributions=self._distributions, value=cost)
            self._study.add_trial(finished)
            if is_running:
                self._study.tell(ticket.trial, state=TrialState.FAIL)
        self._finished.append(finished)
        self._told += 1
        if self.form.window and self._told >= self.form.window + WINDOW_STEP:
            self._new_study()

    def _new_study(self) -> None:
        import optuna

        self._study = optuna.create_study(sampler=self._sampler(int(self.rng.integers(2**31))))
        self._study.add_trials(self._finished)
        self._told = len(self._finished)

    def _parameters(self, decision: Json) -> Json:
        values = {}
        for name, action in decision.items():
            values[f"{name} target"] = action["target"]
            for knob in KNOBS:
                span = self._distributions[f"{name} {knob}"]
                values[f"{name} {knob}"] = min(max(action[knob], span.low), span.high)
        return values

    @cached_property
    def _distributions(self) -> Json:
        from optuna.distributions import CategoricalDistribution, FloatDistribution

        found: Json = {f"{name} target": CategoricalDistribution(targets) for name, targets in self.targets.items()}
        for device in self.devices:
            for knob in KNOBS:
                span = getattr(device, knob)
                found[f"{device.id} {knob}"] = FloatDistribution(span.low, span.high, log=self.form.log_knobs)
        return found


class OptunaTpe(_Optuna):
    libraries = ("optuna",)

    def _sampler(self, seed: int) -> Any:
        from optuna.samplers import TPESampler

        return TPESampler(seed=seed)


class OptunaGp(_Optuna):
    libraries = ("optuna", "torch")

    def _sampler(self, seed: int) -> Any:
        import torch  # noqa: F401 (Optuna would load it in the first fit, and so be charged for that)
        from optuna.samplers import GPSampler

        return GPSampler(seed=seed)
