"""Hierarchical linear regression with drifting coefficients, as a Kalman filter.

Each of P linear predictors is a sum of terms, η_p = Σ θ_i · x[covariate_i] · φ[basis_i]. A term belongs to a group,
which has a block of coefficients for each of its members: one shared block, one for each target, device, and so on.
Each coefficient is an Ornstein–Uhlenbeck process around its prior.

A target's block is kept conditional on the shared one g, θ | g ~ N(a + Bg, C), which is exact and linear in T
(Gelman and Hill, 2007, chapter 13). The other blocks are kept independent: the decoupled extended Kalman filter of
Puskorius and Feldkamp (1991). A block is a row [time of its last update, a, C, B]; a row of zeros is the prior.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mecbo._bayes.compiled import kernel
from mecbo._bayes.kalman import condition, deviate, predict, quadratic
from mecbo.tasks._thompson.saved import Saved
from mecbo.typing import Floats, Ints

SHARED, TARGET, DEVICE, LINK, WORD, WORD_TARGET = range(6)  # the odd ones have a block for each target
_PART, _COVARIATE, _BASIS, _MEAN, _VARIANCE, _TIME, _FIRST_VARIANCE, _DRIFTS, _JUMP, _INFORMATION = range(10)
_FIRST_INFORMATION = 0.5  # of a learned variance's logarithm: the precision of its prior
_LARGEST_VARIANCE = 2.0
Tables = tuple[Floats, ...]
Block = tuple[Floats, Floats, Floats, Floats]  # room for a mean, C, B, and the share of each mean that time has kept
Option = tuple[Floats, int, Ints, int, Floats, float]
"""A `Task`, and then a target for it, its setting's basis (J,), and the time."""


class Term(NamedTuple):
    group: int
    part: int
    deviation: float
    covariate: str = "one"
    basis: str = "one"
    mean: float = 0.0
    drift_time: float = 0.0
    """The time constant of a term that drifts. Zero for a lasting one."""
    adapts: bool = False
    """Whether its prior variance is learned."""
    jump: float = 0.0
    """The share of a sudden change's variance that it takes."""

    @property
    def name(self) -> str:
        return f"{self.part} {self.drift_time:g}\n{self.covariate}\n{self.basis}"


class Task(NamedTuple):
    covariates: Floats
    """(T, C)."""
    device: int
    """Its row, or −1 for a device not seen before."""
    words: Ints


class Regression(Saved):
    saved = ("names", "terms", "blocks", "targets")

    def __init__(self, parts: int) -> None:
        self.parts, self.targets = parts, 0
        self.names: list[list[str]] = [[] for _ in range(6)]
        self.terms: Tables = tuple(np.zeros((10, 0)) for _ in range(6))
        self.blocks: Tables = tuple(np.zeros((0, 1)) for _ in range(6))

    def load(self, state: dict) -> None:
        super().load(state)
        self.terms, self.blocks = tuple(self.terms), tuple(self.blocks)

    def lay_out(
        self, terms: Sequence[Term], covariates: Sequence[str], bases: Sequence[str], old_targets: Ints, time: float
    ) -> None:
        """Take a new list of terms, keeping what is known of those that stay. `time` is a lasting term's constant.

        `old_targets` has each target's former index, or −1.
        """
        column, function = ({name: i for i, name in enumerate(names)} for names in (covariates, bases))
        groups = [[term for term in terms if term.group == group] for group in range(6)]
        tables = [_table(each, column, function, time) for each in groups]
        names = [[term.name for term in each] for each in groups]
        old = [_former(new, former) for new, former in zip(names, self.names, strict=True)]
        blocks = []
        for group, table in enumerate(tables):
            stays = old[group] >= 0
            for learned in (_VARIANCE, _INFORMATION):
                table[learned, stays] = self.terms[group][learned, old[group][stays]]
            rows = self._moved(group, table, old[group], old[SHARED] if group == TARGET else old[SHARED][:0])
            if group % 2:
                members = 1 if group == TARGET else len(rows) // max(self.targets, 1)
                by_target = np.zeros((members, self.targets + 1, rows.shape[1]))
                by_target[:, :-1] = rows.reshape(members, self.targets, rows.shape[1])
                rows = by_target[:, old_targets].reshape(-1, rows.shape[1])
            blocks.append(np.ascontiguousarray(rows) if group != SHARED or len(rows) else np.zeros((1, rows.shape[1])))
        self.names, self.terms, self.blocks, self.targets = names, tuple(tables), tuple(blocks), len(old_targets)

    def admit(self, group: int, row: int) -> None:
        """Give a new device or word this row, in `group` and in the group of its pairs with targets."""
        blocks = list(self.blocks)
        for each, span in ((group, 1), (group + 1, self.targets)):
            if (missing := (row + 1) * span - len(blocks[each])) > 0:
                spare = len(blocks[group]) // 8 * span if each == group else len(blocks[each]) // span // 8 * span
                blocks[each] = np.pad(blocks[each], ((0, missing + spare), (0, 0)))
            blocks[each][row * span : (row + 1) * span] = 0
        self.blocks = tuple(blocks)

    def drop(self, group: int) -> None:
        """Forget all devices, or all words."""
        self.blocks = tuple(rows[:0] if each - each % 2 == group else rows for each, rows in enumerate(self.blocks))

    def forget(self) -> None:
        for block in self.blocks:
            block[:] = 0

    def draw(self, task: Task, bases: int, now: float, spreads: Floats, rng: np.random.Generator) -> Floats:
        """The coefficient of each basis function (2, T, P, J): its mean, and a draw at `spreads` (T,) deviations."""
        shared, target, device, link, word, word_target = map(len, self.names)
        count = shared + device + self.targets * (target + link) + len(task.words) * (word + self.targets * word_target)
        return _draw(self.terms, self.blocks, now, *task, rng.standard_normal(count), spreads, self.parts, bases)

    def moments(self, option: Option) -> tuple[Floats, Floats]:
        return moments(self.terms, self.blocks, option, self.parts)

    def learn(self, option: Option, slopes: Floats, residual: float, noise: float, step: float) -> None:
        learn(self.terms, self.blocks, option, slopes, residual, noise, step)

    def last_learned(self, target: int) -> float:
        return self.blocks[TARGET].item(target, 0)

    def shift(self, target: int, amounts: Sequence[float]) -> None:
        """Add an amount to each part's intercept on one target."""
        for part, amount in enumerate(amounts):
            self.blocks[TARGET][target, 1 + self.names[TARGET].index(Term(TARGET, part, 0).name)] += amount

    def reopen(self, target: int, variance: float) -> None:
        """Widen what is believed of a target that has changed suddenly."""
        for group, row in ((SHARED, 0), (TARGET, target)):
            size = len(self.names[group])
            self.blocks[group][row, 1 + size : 1 + size + size**2 : size + 1] += variance * self.terms[group][_JUMP]

    def _moved(self, group: int, table: Floats, old: Ints, old_shared: Ints) -> Floats:
        """A group's blocks under new terms. One that is new starts at its prior, independent of the rest."""
        rows, size, width = self.blocks[group], len(self.names[group]), len(self.names[SHARED]) * (group == TARGET)
        count, stays, coupled = len(rows), np.flatnonzero(old >= 0), np.flatnonzero(old_shared >= 0)
        coupling = rows[:, 1 + size + size**2 :].reshape(count, size, width)
        means = rows[:, 1 : 1 + size].copy()
        if width:  # shared terms that go are fixed at their means
            gone = np.setdiff1d(np.arange(width), old_shared)
            means += coupling[:, :, gone] @ self.blocks[SHARED][0, 1 + gone]
        mean, covariance = np.tile(table[_MEAN], (count, 1)), np.tile(np.diag(table[_VARIANCE]), (count, 1, 1))
        new_coupling, every = np.zeros((count, len(old), len(old_shared))), np.arange(count)
        mean[:, stays] = means[:, old[stays]]
        former = rows[:, 1 + size : 1 + size + size**2].reshape(count, size, size)
        covariance[np.ix_(every, stays, stays)] = former[np.ix_(every, old[stays], old[stays])]
        new_coupling[np.ix_(every, stays, coupled)] = coupling[np.ix_(every, old[stays], old_shared[coupled])]
        flat = [each.reshape(count, math.prod(each.shape[1:])) for each in (covariance, new_coupling)]
        return np.hstack([rows[:, :1], mean, *flat])


def _table(terms: Sequence[Term], column: dict[str, int], function: dict[str, int], time: float) -> Floats:
    table = np.zeros((10, len(terms)))
    for i, term in enumerate(terms):
        variance = term.deviation**2
        table[:_VARIANCE, i] = term.part, column[term.covariate], function[term.basis], term.mean
        table[_VARIANCE:_DRIFTS, i] = variance, term.drift_time or time, variance * term.adapts
        table[_DRIFTS:_INFORMATION, i] = term.drift_time > 0, term.jump
    return table


def _former(names: Sequence[str], old: Sequence[str]) -> Ints:
    index = {name: i for i, name in enumerate(old)}
    return np.array([index.get(name, -1) for name in names], np.intp)


@kernel
def _row(group: int, member: int, target: int, targets: int, device: int, words: Ints) -> int:
    """Where the block that serves this task lies. `member` counts the task's words."""
    key = 0 if group < DEVICE else device if group < WORD else words[member]
    return key * targets + target if group % 2 and key >= 0 else key


@kernel
def _room(terms: Tables) -> Block:
    most = 0
    for table in terms:
        most = max(most, table.shape[1])
    return np.empty(most), np.empty((most, most)), np.empty((most, terms[SHARED].shape[1])), np.empty(most)


@kernel
def _advance(terms: Floats, blocks: Floats, row: int, shared: Floats, now: float, block: Block) -> int:
    """Copy one block as it stands now: its mean a + B·`shared`, C and B. Returns the width of B."""
    (mean, covariance, coupling, kept), size = block, terms.shape[1]
    width = len(shared) if blocks.shape[1] > 1 + size + size * size else 0
    if not (0 <= row < len(blocks) and blocks[row, 0] > 0):
        for i in range(size):
            for j in range(size):
                covariance[i, j] = 0.0
            for j in range(width):
                coupling[i, j] = 0.0
            mean[i], covariance[i, i] = terms[_MEAN, i], terms[_VARIANCE, i]
        return width
    time, share = 0.0, 0.0
    for i in range(size):
        if terms[_TIME, i] != time:
            time = terms[_TIME, i]
            share = math.exp((blocks[row, 0] - now) / time)
        level, kept[i] = blocks[row, 1 + i], share
        for j in range(size):
            covariance[i, j] = blocks[row, 1 + size + i * size + j]
        for j in range(width):
            entry = blocks[row, 1 + size + size * size + i * width + j]
            level += entry * shared[j]
            coupling[i, j] = entry * share
        mean[i] = level
    predict(mean[:size], covariance, terms[_MEAN], terms[_VARIANCE], kept)
    for i in range(size):
        if terms[_DRIFTS, i] and kept[i] > 0:  # a departure may end at once, and not only fade: a two-state variance
            covariance[i, i] += mean[i] ** 2 * (1 - kept[i]) / kept[i]
    return width


@kernel
def _draw(
    terms: Tables,
    blocks: Tables,
    now: float,
    covariates: Floats,
    device: int,
    words: Ints,
    normals: Floats,
    spreads: Floats,
    parts: int,
    bases: int,
) -> Floats:
    targets, used, block = len(covariates), 0, _room(terms)
    mean, covariance, coupling, _ = block
    coefficients, shared = np.zeros((2, targets, parts, bases)), np.empty(coupling.shape[1])
    for group in range(6):
        table, rows = terms[group], blocks[group]
        size = table.shape[1]
        for member in range(len(words) if group >= WORD else 1):
            for target in range(targets if group % 2 else 1):
                width = _advance(table, rows, _row(group, member, target, targets, device, words), shared, now, block)
                for i in range(size):
                    if group == SHARED:
                        shared[i] = mean[i]
                    # E[exp θ] = exp(m + v/2): drift is noise that no learning removes.
                    mean[i] += 0.5 * table[_DRIFTS, i] * min(covariance[i, i], table[_VARIANCE, i])
                deviate(covariance, normals[used : used + size])
                for i in range(size):
                    deviation = normals[used + i]
                    for j in range(width):  # the shared block's draw comes first in `normals`
                        deviation += coupling[i, j] * normals[j]
                    part, covariate, basis = int(table[_PART, i]), int(table[_COVARIATE, i]), int(table[_BASIS, i])
                    for n in range(target, target + 1 if group % 2 else targets):
                        coefficients[0, n, part, basis] += mean[i] * covariates[n, covariate]
                        coefficients[1, n, part, basis] += (mean[i] + spreads[n] * deviation) * covariates[n, covariate]
                used += size
    return coefficients


@kernel
def _regressor(terms: Floats, i: int, covariates: Floats, target: int, basis: Floats) -> float:
    """What term i's coefficient is multiplied by."""
    return covariates[target, int(terms[_COVARIATE, i])] * basis[int(terms[_BASIS, i])]


@kernel
def _project(terms: Tables, blocks: Tables, option: Option, parts: int) -> tuple[Floats, Floats, Floats]:
    """η has mean ΣHm and covariance ΣHCHᵀ, where the shared block's H gains the target's HB. Returns that H too."""
    (covariates, device, words, target, basis, now), block, common = option, _room(terms), _room(terms[:1])
    (mean, covariance, coupling, _), (shared, shared_covariance, _, _) = block, common
    expected, spread, design = np.zeros(parts), np.zeros((parts, parts)), np.zeros((parts, len(shared)))
    regressors, table = np.empty(len(mean)), terms[SHARED]
    _advance(table, blocks[SHARED], 0, shared, now, common)
    for i in range(len(shared)):
        design[int(table[_PART, i]), i] = regressor = _regressor(table, i, covariates, target, basis)
        expected[int(table[_PART, i])] += regressor * shared[i]
    for group in range(1, 6):
        table, rows = terms[group], blocks[group]
        for member in range(len(words) if group >= WORD else 1):
            width = _advance(
                table, rows, _row(group, member, target, len(covariates), device, words), shared, now, block
            )
            for i in range(table.shape[1]):
                regressors[i], p = _regressor(table, i, covariates, target, basis), int(table[_PART, i])
                if regressors[i]:
                    expected[p] += regressors[i] * mean[i]
                    spread[p, p] += regressors[i] ** 2 * covariance[i, i]
                    for j in range(i):
                        across, q = regressors[i] * regressors[j] * covariance[i, j], int(table[_PART, j])
                        spread[p, q] += across
                        spread[q, p] += across
                    for j in range(width):
                        design[p, j] += regressors[i] * coupling[i, j]
    for p in range(parts):
        for i in range(len(shared)):
            across = 0.0
            for j in range(len(shared)):
                across += shared_covariance[i, j] * design[p, j]
            for q in range(parts):
                spread[q, p] += design[q, i] * across
    return expected, spread, design


@kernel
def moments(terms: Tables, blocks: Tables, option: Option, parts: int) -> tuple[Floats, Floats]:
    """The mean (P,) and covariance (P, P) of η for one decision."""
    return _project(terms, blocks, option, parts)[:2]


@kernel
def learn(
    terms: Tables, blocks: Tables, option: Option, slopes: Floats, residual: float, noise: float, step: float
) -> None:
    """Condition each block on a figure y, with the other blocks' variance as noise. `slopes` are ∂y/∂η.

    For a target's block, given g: B ← B − K·h̃ᵀ, where h̃ is the shared block's Jacobian.
    """
    (covariates, device, words, target, basis, now), block = option, _room(terms)
    (mean, covariance, coupling, _), (_, spread, design) = block, _project(terms, blocks, option, len(slopes))
    jacobian, gain, earlier = np.empty(len(mean)), np.empty(len(mean)), np.empty(len(mean))
    through, before, total = np.zeros(design.shape[1]), np.empty(design.shape[1]), noise + quadratic(spread, slopes)
    for p in range(len(slopes)):
        for j in range(len(through)):
            through[j] += slopes[p] * design[p, j]
    shared_variance = 0.0
    for group in range(6):
        table, rows = terms[group], blocks[group]
        size = table.shape[1]
        for member in range(len(words) if group >= WORD else 1):
            row = _row(group, member, target, len(covariates), device, words)
            if not 0 <= row < len(rows):
                continue
            width = _advance(table, rows, row, before, now, block)
            for i in range(size):
                jacobian[i] = _regressor(table, i, covariates, target, basis) * slopes[int(table[_PART, i])]
                earlier[i] = mean[i] ** 2 + covariance[i, i]
                if group == SHARED:
                    jacobian[i], before[i] = through[i], mean[i]
            variance = quadratic(covariance, jacobian[:size])
            shared_variance = variance if group == SHARED else shared_variance
            others = max(total - variance - shared_variance * (group == TARGET), noise)
            condition(mean[:size], covariance, jacobian, residual, others, gain)
            rows[row, 0] = now
            for i in range(size):
                intercept, value = mean[i], mean[i]
                for j in range(size):
                    rows[row, 1 + size + i * size + j] = covariance[i, j]
                for j in range(width):
                    rows[row, 1 + size + size * size + i * width + j] = entry = coupling[i, j] - gain[i] * through[j]
                    intercept -= entry * before[j]
                    value += entry * (blocks[SHARED][0, 1 + j] - before[j])
                rows[row, 1 + i] = intercept
                if table[_FIRST_VARIANCE, i] > 0 and jacobian[i] != 0:
                    _adapt(table, i, earlier[i], value**2 + covariance[i, i], step)


@kernel
def _adapt(terms: Floats, i: int, before: float, after: float, step: float) -> None:
    """A learned prior variance v climbs the marginal likelihood by Fisher scoring.

    By Fisher's identity an observation's score in log v is s = Δ(m² + C)/2v, the change that it makes in the
    coefficient's second moment. Then log v ← log v + s·max(1/(I₀ + Σs²), `step`).
    """
    score = min(max((after - before) / (2 * max(terms[_VARIANCE, i], before / 4)), -2.0), 2.0)
    terms[_INFORMATION, i] += score**2
    pace = max(1 / (_FIRST_INFORMATION + terms[_INFORMATION, i]), step)
    variance = terms[_VARIANCE, i] * math.exp(pace * score)
    terms[_VARIANCE, i] = min(max(variance, terms[_FIRST_VARIANCE, i] / 400), _LARGEST_VARIANCE)
