"""Which decisions go to the baseline: a stratified switchback design.

Decisions fall into blocks, and blocks into rounds. A round is just long enough to hold a block of each arm, so both
arms meet the same drift. Blocks grow from round to round. What one block leaves in the queues of the next then biases
the saving less and less, at about the rate at which its interval narrows. Where tasks outlast them, they grow faster.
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
    length: int
    """Of its block."""
    number: int
    """Among the trial's decisions, from 0."""


class Stage(NamedTuple):
    """From `round`, which starts at the decision `number`, blocks grow steadily from `length`."""

    round: int
    number: int
    length: int


class Holdout(Schema):
    """About `share` of the decisions are the `baseline`, in blocks. `block` fixes their length, which else grows."""

    baseline: Any
    share: Annotated[float, Field(ge=0.001, le=0.999)] = 0.1
    block: Annotated[int, Field(ge=1, le=10**9)] | None = None

    first_block: ClassVar[int]
    growth: ClassVar[int]

    def cell(self, number: int, key: tuple[int, int], stage: Stage | None = None) -> Cell:
        """The place of the trial's decision `number`. `key` seeds the draws. `stage` is the latest that has begun."""
        blocks = math.ceil(1 / min(self.share, 1 - self.share) - 1e-9)
        earlier, start, first = stage or Stage(0, 0, self.block or self.first_block)
        growth = 0 if self.block else self.growth
        # The stage's round r starts at its decision blocks·(first·r + growth·r(r − 1)/2).
        lead, turns = 2 * first - growth, (number - start) // blocks
        r = (math.isqrt(lead**2 + 8 * growth * turns) - lead) // (2 * growth) if growth else turns // first
        round_, length = earlier + r, first + growth * r
        block, step = divmod(number - start - blocks * (first * r + growth * r * (r - 1) // 2), length)
        arm = self._is_baseline(round_, block, key)
        before = divmod(max(round_ * blocks + block - 1, 0), blocks)
        return Cell(round_, arm, 2 * step >= length - 1 or arm == self._is_baseline(*before, key), length, number)

    def hastened(self, cell: Cell, key: tuple[int, int], stage: Stage | None) -> Stage | None:
        """The stage after `cell`, if blocks are too short: when it ends a round, the next one's are a fifth longer.

        Faster growth would leave most of the data in two or three rounds, too few for an interval.
        """
        following = self.cell(cell.number + 1, key, stage)
        if self.block or following.round == cell.round:
            return stage
        return Stage(following.round, following.number, max(following.length, cell.length + math.ceil(cell.length / 5)))

    def _is_baseline(self, round_: int, block: int, key: tuple[int, int]) -> bool:
        """Systematic sampling (Madow, 1949): each block has exactly the chance `share`."""
        return (block * self.share + _random_start(round_, *key)) % 1 < self.share


@lru_cache(maxsize=1024)
def _random_start(round_: int, seed: int, trial: int) -> float:
    # Three numbers in the key keep this generator apart from every controller's.
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(trial, round_, 0))).random()
