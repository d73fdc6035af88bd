"""The guardrail for tasks: its baseline, and the risk of the tasks in flight."""

from dataclasses import asdict

import numpy as np

from mecbo._bayes.guardrail import GuardrailAccount
from mecbo._core.records import Observation, Suggestion
from mecbo.tasks._definition import TaskGuardrail
from mecbo.tasks._problem import TasksProblem
from mecbo.tasks._rules import RULE_CLASSES
from mecbo.typing import Json, Mask


class Guardrail:
    """A rule follows all tasks: the baseline itself, or one that stands in while a fixed decision's target is shut."""

    def __init__(self, problem: TasksProblem, terms: TaskGuardrail) -> None:
        self.terms, self.account = terms, GuardrailAccount()
        rule_type = RULE_CLASSES[terms.baseline if isinstance(terms.baseline, str) else "least-outstanding"]
        self.rule = rule_type(problem.for_rules(), rule_type.options_type(), 0)
        self._open: dict[int, list[float]] = {}  # the baseline's estimated cost, and the risk taken
        self._at_risk = 0.0

    def baseline(self, context: Json, is_open: Mask, rng: np.random.Generator) -> Json:
        fixed = self.terms.baseline
        if isinstance(fixed, dict) and is_open[self.rule.space.target_index[fixed["target"]]]:
            return {"target": fixed["target"], "knobs": dict(fixed.get("knobs", {}))}
        return self.rule.suggest(0, context, (), rng).decision

    def affords(self, risk: float) -> bool:
        return self.account.affords(risk, self._at_risk, self.terms.max_regression)

    def follow(self, suggestion: Suggestion) -> None:
        self.rule.follow(suggestion)
        if stake := (suggestion.memo or {}).get("stake"):
            self._open[suggestion.slot] = stake
            self._at_risk += max(stake[1], 0.0)

    def observe(self, observation: Observation, paid: float | None, presumed: float | None) -> None:
        """`presumed` is what the task was charged when it timed out, if it was."""
        self.rule.observe(observation)
        self._release(observation.slot)
        if observation.suggested is not None and paid is not None:
            stake = (observation.memo or {}).get("stake")
            if presumed is not None:
                self.account.withdraw(presumed, stake[0] if stake else None)
            self.account.enter(paid, stake[0] if stake else None)

    def lose(self, slot: int, paid: float | None) -> None:
        baseline = self._release(slot)
        if paid is not None:
            self.account.enter(paid, baseline)

    def save(self) -> Json:
        stakes = [[slot, *stake] for slot, stake in self._open.items()]
        return {"account": asdict(self.account), "rule": self.rule.save(), "open": stakes, "at_risk": self._at_risk}

    def load(self, state: Json) -> None:
        self.account, self._at_risk = GuardrailAccount(**state["account"]), state["at_risk"]
        self._open = {slot: stake for slot, *stake in state["open"]}
        self.rule.load(state["rule"])

    def _release(self, slot: int) -> float | None:
        baseline, risk = self._open.pop(slot, (None, 0.0))
        self._at_risk = max(self._at_risk - max(risk, 0.0), 0.0) if self._open else 0.0
        return baseline
