"""Which decisions go to the baseline: a stratified switchback design.

Decisions fall into blocks, and blocks into rounds. A round is just long enough to hold a block of each arm, so both
arms meet the same drift. Blocks grow from round to round. What one block leaves in the queues of the next then biases
the saving less and less, at about the rate at which its interval narrows.
"""

import math
from functools import lru_cache
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from mecbo._core.validation import Schema


class Cell(NamedTuple):
    """A decision's place in the design."""

    round: int
    is_baseline: bool
    is_settled: bool
    """False in the first half of a block that follows one of the other arm."""


class Holdout(Schema):
    """About `share` of the decisions are the `baseline`, in blocks. `block` fixes their length, which else grows."""

    baseline: Any
    share: Annotated[float, Field(ge=0.001, le=0.999)] = 0.1
    block: Annotated[int, Field(ge=1, le=10**9)] | None = None

    first_block: ClassVar[int]
    growth: ClassVar[int]

    def cell(self, number: int, key: tuple[int, int]) -> Cell:
        """The place of the trial's decision `number`, from 0. `key` seeds the draws."""
        blocks = math.ceil(1 / min(self.share, 1 - self.share) - 1e-9)
        first, growth = (self.block, 0) if self.block else (self.first_block, self.growth)
        # Round r starts at decision blocks·(first·r + growth·r(r − 1)/2).
        lead, turns = 2 * first - growth, number // blocks
        round_ = (math.isqrt(lead**2 + 8 * growth * turns) - lead) // (2 * growth) if growth else turns // first
        length = first + growth * round_
        block, step = divmod(number - blocks * (first * round_ + growth * round_ * (round_ - 1) // 2), length)
        arm = self._is_baseline(round_, block, key)
        before = divmod(max(round_ * blocks + block - 1, 0), blocks)
        return Cell(round_, arm, 2 * step >= length - 1 or arm == self._is_baseline(*before, key))

    def _is_baseline(self, round_: int, block: int, key: tuple[int, int]) -> bool:
        """Systematic sampling (Madow, 1949): each block has exactly the chance `share`."""
        return (block * self.share + _random_start(round_, *key)) % 1 < self.share


@lru_cache(maxsize=1024)
def _random_start(round_: int, seed: int, trial: int) -> float:
    # Three numbers in the key keep this generator apart from every controller's.
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(trial, round_, 0))).random()
