"""Vowpal Wabbit's contextual bandit with features for each action, through its Python binding."""

from math import asinh, log
from typing import Any, Literal

from mecbo.typing import Json
from mecbo.validation import Schema
from mecbo_sim._studies.task_peers.caller import Caller, Result
from mecbo_sim._worlds.tasks.settings import Positive

_EXPLORATIONS = {
    "epsilon-1%": "--epsilon 0.01",
    "epsilon-5%": "--epsilon 0.05",
    "squarecb-10": "--squarecb --gamma_scale 10",
    "squarecb-100": "--squarecb --gamma_scale 100",
    "squarecb-1000": "--squarecb --gamma_scale 1000",
}
_INTERACTIONS = {
    "load": "-q ab",
    "task": "-q ab -q as",
    "device": "-q ab -q as -q ad",
    "all": "-q ab -q as -q ad -q af",
}


class VowpalForm(Schema):
    exploration: Literal[tuple(_EXPLORATIONS)] = "squarecb-100"  # type: ignore[valid-type]
    learning_rate: Positive = 0.03
    power_t: Literal[0.0, 0.25, 0.5] = 0.0  # type: ignore[valid-type]
    interactions: Literal[tuple(_INTERACTIONS)] = "device"  # type: ignore[valid-type]
    """The target is crossed with its load and readings, then also the task's size, its device and its features."""
    log_costs: bool = True
    weighted: bool = False
    """Tell it each action's probability, as its manual does. Without, a rare action's cost weighs no more than any."""


class VowpalWabbit(Caller):
    """It is told all that the default is: the device, sizes, features, readings, and the tasks in flight."""

    form_type = VowpalForm
    grid = {
        "learning_rate": (0.003, 0.01, 0.03, 0.1, 0.3),
        "exploration": tuple(_EXPLORATIONS),
        "interactions": tuple(_INTERACTIONS),
        "power_t": (0.0, 0.25, 0.5),
        "log_costs": (True, False),
        "weighted": (False, True),
    }
    libraries = ("vowpalwabbit",)

    def __init__(self, *arguments: Any) -> None:
        from vowpalwabbit import Workspace

        super().__init__(*arguments)
        form = self.form
        self._workspace = Workspace(
            f"--cb_explore_adf --quiet {_EXPLORATIONS[form.exploration]} {_INTERACTIONS[form.interactions]} "
            f"--learning_rate {form.learning_rate} --power_t {form.power_t}"
        )
        self._usual: dict[str, float] = {}
        self._words: dict[Any, int] = {}

    def choose(self, targets: list[int], in_flight: list[int], context: Json) -> tuple[int, Any]:
        sizes = "".join(
            f" {key}:{self._centred(key, log(context[key])):.3f}" for key in ("size", "work") if key in context
        )
        features = self._features(context.get("features", {}))
        lines = [f"shared |s{sizes} |d {self._word(context.get('device'))} |f{features}"]
        readings = context.get("targets", {})
        for n in targets:
            told = self._features(readings[name]) if (name := self.space.targets[n]) in readings else ""
            lines.append(f"|a {n} |b busy:{log(1 + in_flight[n]):.3f}{told}")
        chances = self._workspace.predict(lines)
        [index] = self.random.choices(range(len(targets)), chances)
        return targets[index], (lines, index + 1, chances[index])

    def learn(self, memo: Any, result: Result) -> None:
        lines, line, chance = memo
        loss = result.penalised / (self.scale or abs(result.penalised) or 1)
        # Centred, so that a target which it has not tried looks usual, or a little better.
        loss = asinh(10 * loss) - asinh(10 if result.cost >= 0 else -10) if self.form.log_costs else loss - 1
        lines[line] = f"0:{loss + 0.3:.4f}:{chance if self.form.weighted else 1:.5f} {lines[line]}"
        self._workspace.learn(lines)

    def _features(self, features: Json) -> str:
        return "".join(
            f" {self._word((key, value))}"
            if isinstance(value, str)
            else f" {self._word(key)}:{self._centred(key, value) / (abs(self._usual[key]) / 8 or 1):.3f}"
            for key, value in features.items()
        )

    def _centred(self, key: str, value: float) -> float:
        usual = self._usual.get(key, value)
        self._usual[key] = usual + 0.02 * (value - usual)
        return value - usual

    def _word(self, value: Any) -> str:
        """Names may hold characters that its text format reserves."""
        return f"w{self._words.setdefault(value, len(self._words))}"
