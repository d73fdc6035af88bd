"""A bank of K Kalman filters over P parameters, whose covariance is kept only within blocks of neighbours.

With one block each filter is exact. With many, time and memory grow linearly, and each update is projected back onto
independent blocks: the decoupled filter of Puskorius and Feldkamp (1991).

A linear function of the parameters is given sparsely, as E terms: Σ value[e]·θ[index[e]].
"""

from typing import NamedTuple, Self

import numpy as np

from mecbo._bayes.compiled import kernel
from mecbo._bayes.kalman import correct, deviate, predict
from mecbo.typing import Floats, Ints

# For each parameter: the first of its block, the block's size, and where its row begins in the flat covariance.
_FIRST, _SIZE, _ROW = range(3)


class Process(NamedTuple):
    """Ornstein–Uhlenbeck processes, whose stationary law is the prior. Over Δ steps a correlation is exp(−rate·Δ)."""

    mean: Floats  # (K, P)
    variance: Floats  # (K, P)
    rate: Floats  # (K, P)
    pairs: Ints  # (C, 2): the parameters that are correlated, each pair within one block
    covariance: Floats  # (K, C)
    ends: Floats  # (P,): 1 for a disturbance, which ends all at once and does not fade


class Belief:
    """`mean` is (K, P). `covariance` has each filter's blocks in one row: `at` finds an entry."""

    def __init__(self, process: Process, sizes: Ints) -> None:
        """The prior, in blocks of these sizes."""
        first, begins = (np.repeat(np.cumsum(each) - each, sizes) for each in (sizes, sizes**2))
        size, everything = np.repeat(sizes, sizes), np.arange(len(first))
        self._layout = np.column_stack([first, size, begins + (everything - first) * size])
        self.process, self.diagonal = process, self.at(everything, everything)
        self._pairs = self.at(process.pairs, process.pairs[:, ::-1])
        self.mean, self.covariance = process.mean.copy(), np.zeros((len(process.mean), (sizes**2).sum()))
        self.covariance[:, self.diagonal] = process.variance
        self.covariance[:, self._pairs] = process.covariance[..., None]
        self._kept_for_one = np.exp(-process.rate)

    @property
    def first_block(self) -> int:
        return int(self._layout[0, _SIZE])

    def at(self, row: Ints, column: Ints) -> Ints:
        """Where the covariance of two parameters of one block is kept."""
        return self._layout[row, _ROW] + column - self._layout[row, _FIRST]

    def advance(self, steps: int) -> None:
        process = self.process
        kept = self._kept_for_one if steps == 1 else np.exp(-process.rate * steps)
        prior = process.mean, process.variance, process.pairs, process.covariance, process.ends
        _predict(self.mean, self.covariance, self._layout, kept, self._pairs, *prior)

    def forecast(self, filters: slice, steps: int) -> Self:
        """These filters alone, `steps` later. For reading only."""
        later = object.__new__(type(self))
        vars(later).update(vars(self), mean=self.mean[filters], covariance=self.covariance[filters])
        if steps > 0:
            mean, variance, rate, pairs, covariance, ends = self.process
            later.process = Process(mean[filters], variance[filters], rate[filters], pairs, covariance[filters], ends)
            later._kept_for_one = self._kept_for_one[filters]
            later.mean, later.covariance = later.mean.copy(), later.covariance.copy()
            later.advance(steps)
        return later

    def moments(self, index: Ints, value: Floats, group: Ints) -> tuple[Floats, Floats]:
        """For rows (n, E), whose terms are summed by a `group` (E,) of 0, 1, …: the sums' means and covariances."""
        return _moments(self.mean, self.covariance, self._layout, index, value, group)

    def cross(self, index: Ints, jacobian: Floats) -> Floats:
        """Ph, (K, P), for one function with `index` (E,) and `jacobian` (K, E)."""
        return _cross(self.covariance, self._layout, index, jacobian)

    def condition(self, index: Ints, jacobian: Floats, residual: Floats, noise: Floats) -> None:
        """Learn from O independent observations in turn: `index` (O, E), `jacobian` (K, O, E), the others (K, O)."""
        _condition(self.mean, self.covariance, self._layout, index, jacobian, residual, noise)

    def deviation(self, rng: np.random.Generator) -> Floats:
        """A draw of the first filter's error, (P,)."""
        return _deviation(self.covariance[0], self._layout, rng.standard_normal(len(self._layout)))

    def first_block_deviations(self, rng: np.random.Generator, count: int) -> Floats:
        """Many draws of the first filter's error in its first block."""
        size = self.first_block
        values, vectors = np.linalg.eigh(self.covariance[0, : size * size].reshape(size, size))
        return rng.standard_normal((count, size)) @ (vectors * np.sqrt(np.maximum(values, 0))).T

    def inherit(self, old: "Belief", source: Ints) -> None:
        """Take over what `old` knew, whatever its blocks. `source` (P,) is each parameter's old index, or −1."""
        size = self._layout[:, _SIZE]
        row = np.repeat(np.arange(len(size)), size)
        column = np.arange(len(row)) - self._layout[row, _ROW] + self._layout[row, _FIRST]
        row, column = source[row], source[column]
        known = (row >= 0) & (column >= 0) & (old._layout[row, _FIRST] == old._layout[column, _FIRST])
        self.covariance[:, known] = old.covariance[:, old.at(row[known], column[known])]
        self.mean[:, source >= 0] = old.mean[:, source[source >= 0]]


@kernel
def _block(covariance: Floats, layout: Ints, first: int) -> Floats:
    size, begin = layout[first, _SIZE], layout[first, _ROW]
    return covariance[begin : begin + size * size].reshape(size, size)


@kernel
def _predict(
    means: Floats,
    covariances: Floats,
    layout: Ints,
    kept: Floats,
    pair_places: Ints,
    prior_mean: Floats,
    prior_variance: Floats,
    pairs: Ints,
    pair_covariance: Floats,
    ends: Floats,
) -> None:
    for k in range(len(means)):
        mean, covariance, a, centre, variance = means[k], covariances[k], kept[k], prior_mean[k], prior_variance[k]
        for p in range(len(layout)):
            if layout[p, _FIRST] == p:
                end = p + layout[p, _SIZE]
                predict(mean[p:end], _block(covariance, layout, p), centre[p:end], variance[p:end], a[p:end])
            if ends[p] and a[p] > 1e-100:
                # It has by now either ended or not: a Bernoulli variable, with the variance a(1 − a)·distance².
                covariance[layout[p, _ROW] + p - layout[p, _FIRST]] += (1 / a[p] - 1) * (mean[p] - centre[p]) ** 2
        for c in range(len(pairs)):
            for side in range(2):
                covariance[pair_places[c, side]] += pair_covariance[k, c] * (1 - a[pairs[c, 0]] * a[pairs[c, 1]])


@kernel
def _moments(
    means: Floats, covariances: Floats, layout: Ints, index: Ints, value: Floats, group: Ints
) -> tuple[Floats, Floats]:
    groups = group[-1] + 1
    mean, within = np.zeros((len(means), len(index), groups)), np.zeros((len(means), len(index), groups, groups))
    # One row's pairs of terms that share a block, which are the same in every filter. Each run has one pair of groups.
    places, weights = np.empty(len(group) ** 2, np.uint64), np.empty(len(group) ** 2)
    live, begins, ends = (
        np.empty(len(group) + 1, np.int64),
        np.zeros(groups + 1, np.int64),
        np.empty((groups, groups), np.int64),
    )
    for n in range(len(index)):
        count = pairs = 0
        for e in range(len(group)):
            live[count] = e
            count += value[n, e] != 0
            begins[group[e] + 1] = count
        for g in range(groups):
            for h in range(g + 1):
                for i in range(begins[g], begins[g + 1]):
                    p, own = index[n, live[i]], value[n, live[i]]
                    first, size, row = layout[p, _FIRST], layout[p, _SIZE], layout[p, _ROW]
                    for j in range(begins[h], min(begins[h + 1], i + 1)):
                        column = index[n, live[j]] - first
                        places[pairs] = row + column
                        weights[pairs] = own * value[n, live[j]] * (2 if g == h and j < i else 1)
                        pairs += 0 <= column < size
                ends[g, h] = pairs
        for k in range(len(means)):
            pair = 0
            for g in range(groups):
                for i in range(begins[g], begins[g + 1]):
                    mean[k, n, g] += value[n, live[i]] * means[k, index[n, live[i]]]
                for h in range(g + 1):
                    total = 0.0
                    while pair < ends[g, h]:
                        total += weights[pair] * covariances[k, places[pair]]
                        pair += 1
                    within[k, n, g, h] = within[k, n, h, g] = total
    return mean, within


@kernel
def _accumulate(covariance: Floats, layout: Ints, index: Ints, jacobian: Floats, total: Floats) -> None:
    """total += Ph."""
    for e in range(len(index)):
        if jacobian[e]:
            first, size, begin = layout[index[e], _FIRST], layout[index[e], _SIZE], layout[index[e], _ROW]
            part, row, weight = total[first : first + size], covariance[begin : begin + size], jacobian[e]
            for j in range(size):
                part[j] += weight * row[j]


@kernel
def _cross(covariances: Floats, layout: Ints, index: Ints, jacobian: Floats) -> Floats:
    cross = np.zeros((len(covariances), len(layout)))
    for k in range(len(covariances)):
        _accumulate(covariances[k], layout, index, jacobian[k], cross[k])
    return cross


@kernel
def _condition(
    means: Floats, covariances: Floats, layout: Ints, index: Ints, jacobian: Floats, residual: Floats, noise: Floats
) -> None:
    gain = np.zeros(len(layout))
    done = np.zeros(len(layout), np.int64)
    for k in range(len(means)):
        mean, before = means[k], means[k].copy()
        for o in range(len(index)):
            _accumulate(covariances[k], layout, index[o], jacobian[k, o], gain)
            variance, left, turn = 0.0, residual[k, o], k * len(index) + o + 1
            for e in range(index.shape[1]):
                p = index[o, e]
                variance += jacobian[k, o, e] * gain[p]
                left -= jacobian[k, o, e] * (mean[p] - before[p])  # what the earlier observations explained
            total = max(variance, 0.0) + noise[k, o]
            for e in range(index.shape[1]):
                first = layout[index[o, e], _FIRST]
                if jacobian[k, o, e] and done[first] != turn:
                    done[first], end = turn, first + layout[first, _SIZE]
                    for p in range(first, end):
                        gain[p] /= total
                    correct(mean[first:end], _block(covariances[k], layout, first), gain[first:end], total, left)
                    for p in range(first, end):
                        gain[p] = 0.0


@kernel
def _deviation(covariance: Floats, layout: Ints, normals: Floats) -> Floats:
    draw = normals[: len(layout)].copy()
    for first in range(len(layout)):
        if layout[first, _FIRST] == first:
            deviate(_block(covariance, layout, first).copy(), draw[first : first + layout[first, _SIZE]])
    return draw
