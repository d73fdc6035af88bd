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
from mecbo._bayes.kalman import condition, deviate, dot, predict
from mecbo.tasks._thompson.saved import Saved
from mecbo.typing import Floats, Ints

SHARED, TARGET, DEVICE, LINK, WORD, WORD_TARGET = range(6)  # the odd ones have a block for each target
_PART, _COVARIATE, _BASIS, _MEAN, _VARIANCE, _TIME, _FIRST_VARIANCE, _DRIFTS, _JUMP, _INFORMATION = range(10)
_FIRST_INFORMATION = 0.5  # of a learned variance's logarithm: the precision of its prior
_LARGEST_VARIANCE = 2.0
Tables = tuple[Floats, ...]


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
        size, targets = [len(names) for names in self.names], self.targets
        count = size[SHARED] + size[DEVICE] + targets * (size[TARGET] + size[LINK])
        normals = rng.standard_normal(count + len(task.words) * (size[WORD] + targets * size[WORD_TARGET]))
        return _draw(self.terms, self.blocks, now, *task, normals, spreads, self.parts, bases)

    def moments(self, task: Task, target: int, basis: Floats, now: float) -> tuple[Floats, Floats]:
        """The mean (P,) and covariance (P, P) of η for one decision."""
        return _moments(self.terms, self.blocks, now, *task, target, basis, self.parts)

    def learn(self, task: Task, target: int, basis: Floats, now: float, update: Floats, step: float) -> None:
        """`update` is [∂y/∂η (P numbers), the residual, its noise variance]. `step` adapts prior variances."""
        _learn(self.terms, self.blocks, now, *task, target, basis, update, step)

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
def _advance(terms: Floats, blocks: Floats, row: int, shared: Floats, now: float) -> tuple[Floats, Floats, Floats]:
    """A copy of one block as it stands now: its mean a + B·`shared`, C and B."""
    size = terms.shape[1]
    width = len(shared) if blocks.shape[1] > 1 + size + size * size else 0
    mean, covariance, coupling, kept = np.zeros(size), np.zeros((size, size)), np.zeros((size, width)), np.zeros(size)
    if 0 <= row < len(blocks) and blocks[row, 0] > 0:
        stored, time, share = blocks[row], 0.0, 0.0
        for i in range(size):
            if terms[_TIME, i] != time:
                time = terms[_TIME, i]
                share = math.exp((stored[0] - now) / time)
            mean[i], kept[i] = stored[1 + i], share
            for j in range(size):
                covariance[i, j] = stored[1 + size + i * size + j]
            for j in range(width):
                entry = stored[1 + size + size * size + i * width + j]
                mean[i] += entry * shared[j]
                coupling[i, j] = entry * share
    predict(mean, covariance, terms[_MEAN], terms[_VARIANCE], kept)
    for i in range(size):
        if terms[_DRIFTS, i] and kept[i] > 0:  # a departure may end at once, and not only fade: a two-state variance
            covariance[i, i] += mean[i] ** 2 * (1 - kept[i]) / kept[i]
    return mean, covariance, coupling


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
    targets, used = len(covariates), 0
    coefficients, shared, shared_draw = np.zeros((2, targets, parts, bases)), np.zeros(0), np.zeros(0)
    for group in range(6):
        table = terms[group]
        for member in range(len(words) if group >= WORD else 1):
            for target in range(targets if group % 2 else 1):
                row = _row(group, member, target, targets, device, words)
                mean, covariance, coupling = _advance(table, blocks[group], row, shared, now)
                draw = deviate(covariance, normals[used:])
                used += len(mean)
                if group == SHARED:
                    shared, shared_draw = mean, draw
                for i in range(len(mean)):
                    # E[exp θ] = exp(m + v/2): drift is noise that no learning removes.
                    centre = mean[i] + 0.5 * terms[group][_DRIFTS, i] * min(covariance[i, i], table[_VARIANCE, i])
                    deviation = draw[i] + dot(coupling[i], shared_draw)
                    part, covariate, basis = int(table[_PART, i]), int(table[_COVARIATE, i]), int(table[_BASIS, i])
                    for n in range(target, target + 1 if group % 2 else targets):
                        coefficients[0, n, part, basis] += centre * covariates[n, covariate]
                        coefficients[1, n, part, basis] += (centre + spreads[n] * deviation) * covariates[n, covariate]
    return coefficients


@kernel
def _design(terms: Floats, covariates: Floats, basis: Floats, parts: int) -> Floats:
    """H (P, terms), such that a block adds Hθ to η."""
    design = np.zeros((parts, terms.shape[1]))
    for i in range(terms.shape[1]):
        design[int(terms[_PART, i]), i] = covariates[int(terms[_COVARIATE, i])] * basis[int(terms[_BASIS, i])]
    return design


@kernel
def _add_spread(total: Floats, design: Floats, covariance: Floats) -> None:
    """total += HCHᵀ."""
    for i in range(len(covariance)):
        for p in range(len(design)):
            across = dot(covariance[i], design[p])
            for q in range(len(design)):
                total[q, p] += design[q, i] * across


@kernel
def _moments(
    terms: Tables,
    blocks: Tables,
    now: float,
    covariates: Floats,
    device: int,
    words: Ints,
    target: int,
    basis: Floats,
    parts: int,
) -> tuple[Floats, Floats]:
    """η has mean ΣHm, and covariance ΣHCHᵀ, where the shared block's H gains the target's HB."""
    expected, spread = np.zeros(parts), np.zeros((parts, parts))
    shared, shared_covariance, shared_design = np.zeros(0), spread, spread
    for group in range(6):
        for member in range(len(words) if group >= WORD else 1):
            row = _row(group, member, target, len(covariates), device, words)
            mean, covariance, coupling = _advance(terms[group], blocks[group], row, shared, now)
            design = _design(terms[group], covariates[target], basis, parts)
            for p in range(parts):
                expected[p] += dot(design[p], mean)
                for i in range(len(mean)):
                    for j in range(coupling.shape[1]):
                        shared_design[p, j] += design[p, i] * coupling[i, j]
            if group == SHARED:
                shared, shared_covariance, shared_design = mean, covariance, design
            else:
                _add_spread(spread, design, covariance)
    _add_spread(spread, shared_design, shared_covariance)
    return expected, spread


@kernel
def _learn(
    terms: Tables,
    blocks: Tables,
    now: float,
    covariates: Floats,
    device: int,
    words: Ints,
    target: int,
    basis: Floats,
    update: Floats,
    step: float,
) -> None:
    """Condition each block, with the other blocks' variance as noise. For a target's block, given g: B ← B − K·h̃ᵀ.

    A learned prior variance v climbs the marginal likelihood by Fisher scoring. By Fisher's identity an observation's
    score in log v is s = Δ(m² + C)/2v, the change that it makes in the coefficient's second moment. Then
    log v ← log v + s·max(1/(I₀ + Σs²), `step`).
    """
    parts, residual, total = len(update) - 2, update[-2], update[-1]
    shared, through, active = np.zeros(0), np.zeros(0), []
    for group in range(6):
        for member in range(len(words) if group >= WORD else 1):
            row = _row(group, member, target, len(covariates), device, words)
            mean, covariance, coupling = _advance(terms[group], blocks[group], row, shared, now)
            design, jacobian = _design(terms[group], covariates[target], basis, parts), np.zeros(len(mean))
            for i in range(len(mean)):
                jacobian[i] = design[int(terms[group][_PART, i]), i] * update[int(terms[group][_PART, i])]
                for j in range(coupling.shape[1]):
                    through[j] += jacobian[i] * coupling[i, j]
            if group == SHARED:
                shared, through = mean, jacobian
            active.append((group, row, mean, covariance, coupling, jacobian))
    variances, before = np.zeros(len(active)), shared.copy()
    for k, (_, _, mean, covariance, _, jacobian) in enumerate(active):
        for i in range(len(mean)):
            variances[k] += jacobian[i] * dot(covariance[i], jacobian)
        total += variances[k]
    for k, (group, row, mean, covariance, coupling, jacobian) in enumerate(active):
        if not 0 <= row < len(blocks[group]):
            continue
        others = max(total - variances[k] - (variances[0] if group == TARGET else 0.0), update[-1])
        moments, table = np.empty(len(mean)), terms[group]
        for i in range(len(mean)):
            moments[i] = mean[i] ** 2 + covariance[i, i]
        gain = condition(mean, covariance, jacobian, residual, others)
        stored, size, width = blocks[group][row], len(mean), coupling.shape[1]
        stored[0] = now
        for i in range(size):
            stored[1 + i], value = mean[i], mean[i]
            for j in range(size):
                stored[1 + size + i * size + j] = covariance[i, j]
            for j in range(width):
                stored[1 + size + size * size + i * width + j] = entry = coupling[i, j] - gain[i] * through[j]
                stored[1 + i] -= entry * before[j]
                value += entry * (shared[j] - before[j])
            first = table[_FIRST_VARIANCE, i]
            if first > 0 and jacobian[i] != 0:
                score = (value**2 + covariance[i, i] - moments[i]) / (2 * max(table[_VARIANCE, i], moments[i] / 4))
                score = min(max(score, -2.0), 2.0)
                table[_INFORMATION, i] += score**2
                pace = max(1 / (_FIRST_INFORMATION + table[_INFORMATION, i]), step)
                variance = table[_VARIANCE, i] * math.exp(pace * score)
                table[_VARIANCE, i] = min(max(variance, first / 400), _LARGEST_VARIANCE)
