"""Keeps the cumulative cost within a share above a baseline's: a conservative bandit (Wu et al., ICML 2016)."""

from dataclasses import dataclass

from mecbo._core.records import Alert
from mecbo.typing import Json

_STAKE = 0.5  # of the credit, on any one decision


@dataclass
class GuardrailAccount:
    """Each decision earns the share α of the baseline's cost b as credit, and pays what it cost above b.

    credit = α·Σ|b| − Σ(paid − b). Every cost counts in full.
    """

    paid: float = 0.0
    baseline_cost: float = 0.0
    """Σ|b|."""
    regression: float = 0.0
    """Σ(paid − b)."""
    decisions: int = 0
    baseline_decisions: int = 0

    def enter(self, paid: float, baseline: float | None) -> None:
        """`baseline` is a cautious estimate of what it would have cost, or None if it was what was played."""
        self.decisions += 1
        self.baseline_decisions += baseline is None
        self.baseline_cost += abs(paid if baseline is None else baseline)
        self.regression += 0.0 if baseline is None else paid - baseline
        self.paid += paid

    def withdraw(self, paid: float, baseline: float | None) -> None:
        """Undo `enter`, for a cost that was presumed before it was known."""
        self.decisions -= 1
        self.baseline_decisions -= baseline is None
        self.baseline_cost -= abs(paid if baseline is None else baseline)
        self.regression -= 0.0 if baseline is None else paid - baseline
        self.paid -= paid

    def credit(self, max_regression: float) -> float:
        return max_regression * self.baseline_cost - self.regression

    def affords(self, risk: float, at_risk: float, max_regression: float) -> bool:
        """Whether a decision may leave the baseline. `risk` is how much more a bad outcome of it would cost.

        `at_risk` is the same, summed over the decisions not yet answered. An overspend is repaid first.
        """
        credit = self.credit(max_regression)
        return self.decisions > 0 and credit >= 0 and (risk <= 0 or risk <= _STAKE * (credit - at_risk))

    @property
    def share(self) -> float:
        return self.regression / self.baseline_cost if self.baseline_cost else 0.0

    def status(self, max_regression: float) -> Json:
        return {
            "max_regression": max_regression,
            "regression": self.share,
            "baseline_share": self.baseline_decisions / self.decisions if self.decisions else 1.0,
            "paid": self.paid,
        }

    def alerts(self, max_regression: float) -> list[Alert]:
        if self.credit(max_regression) >= 0:
            return []
        share = f"{self.share:.1%} above the baseline's, against a limit of {max_regression:.1%}"
        return [Alert("guardrail", f"The cost so far is {share}. The baseline is played until that is repaid.")]
