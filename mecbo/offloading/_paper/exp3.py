"""Independent EXP3 agents, one to a row.

A   agents
K   arms of an agent, at most
w   (A, K) weights, kept as logarithms
γ   (A,) the share of draws that are uniform
q   (A, K) the probabilities of a draw
"""

import math

import numpy as np

from mecbo.offloading._paper.options import Exp3Options
from mecbo.typing import Floats, Ints, Json, Mask

DEFAULT_FORGETTING = 0.001
# Less than this could underflow once it is shared out.
NEGLIGIBLE = 1e-300
# An agent that starts from its peers explores as much as one with this many rounds behind it.
NEWCOMER_ROUNDS = 40


class Exp3:
    """q(k) = (1 − γ)·w(k) / Σw + γ / K  (22), and  w(k) ← w(k)·exp(−γ·loss / (K·q(k)))  (24, 25).

    Forgetting is not in the paper: as in EXP3.S, a share of the weight is then spread evenly over the arms,
    so that one written off long ago can come back.
    """

    def __init__(self, arms: Mask, options: Exp3Options) -> None:
        self.arms = arms  # (A, K): which arms each agent has
        self.log_weights = np.zeros(arms.shape)
        self.rounds = np.zeros(len(arms), np.int64)
        self._options = options
        anytime = options.uniform_share is None and options.horizon is None
        self._forgetting = DEFAULT_FORGETTING * anytime if options.forgetting is None else options.forgetting

    def uniform_share(self) -> Floats:
        """Each agent's γ: as given, or that of Lemma 1."""
        if self._options.uniform_share is not None:
            return np.full(len(self.arms), self._options.uniform_share)
        memory = 1 / self._forgetting if self._forgetting else math.inf
        horizon = self._options.horizon or np.minimum(self.rounds + 1, memory)
        count = self.arms.sum(axis=1)
        return np.minimum(1, np.sqrt(count * np.log(count) / ((math.e - 1) * horizon)))

    def probabilities(self, allowed: Mask | None = None) -> Floats:
        """(A, K), over the arms that are `allowed` now. An agent with none allowed keeps all of its own."""
        open_ = self.arms if allowed is None else np.where(allowed.any(axis=1, keepdims=True), allowed, self.arms)
        share = self.uniform_share()[:, None]
        uniform = open_ / open_.sum(axis=1, keepdims=True)
        return (1 - share) * _normalised(self.log_weights, open_) + share * uniform

    def draw(self, rng: np.random.Generator, allowed: Mask | None = None) -> tuple[Ints, Floats]:
        """Each agent's arm, and the chance that it had."""
        chances = self.probabilities(allowed)
        running = chances.cumsum(axis=1)
        arm = (running > rng.random((len(chances), 1)) * running[:, -1:]).argmax(axis=1)
        return arm, chances[np.arange(len(arm)), arm]

    def update(self, arm: Ints, chance: Floats, loss: float) -> None:
        """Charge the loss to each agent's `arm`, played with `chance`. An agent with arm −1 sat the round out."""
        agents = (arm >= 0).nonzero()[0]
        step = self.uniform_share() / self.arms.sum(axis=1)
        self.log_weights[agents, arm[agents]] -= step[agents] * loss / chance[agents]
        self.rounds[agents] += 1
        if self._forgetting > NEGLIGIBLE:
            arms = self.arms[agents]
            kept = (1 - self._forgetting) * _normalised(self.log_weights[agents], arms)
            self.log_weights[agents] = np.log(kept + self._forgetting / arms.sum(axis=1, keepdims=True))

    def successor(self, arms: Mask, log_weights: Floats, origin: Ints) -> "Exp3":
        """The agents of a changed problem. `origin` is each one's row here, or −1 for a newcomer."""
        new = Exp3(arms, self._options)
        new.log_weights = log_weights
        new.rounds = np.where(origin >= 0, self.rounds[origin], min(int(self.rounds.max()), NEWCOMER_ROUNDS))
        return new

    def save(self) -> Json:
        return {"log_weights": self.log_weights.copy(), "rounds": self.rounds.copy()}

    def load(self, state: Json) -> None:
        self.log_weights, self.rounds = state["log_weights"].copy(), state["rounds"].copy()


def _normalised(log_weights: Floats, arms: Mask) -> Floats:
    logs = np.where(arms, log_weights, -np.inf)
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)
