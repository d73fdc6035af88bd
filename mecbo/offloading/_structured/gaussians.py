"""Gaussian beliefs about parameters that drift."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mecbo.typing import Floats, Ints


class Process(NamedTuple):
    """An Ornstein–Uhlenbeck process over p parameters in each of K regimes.

    Its stationary law is the prior, and a parameter's correlation over Δ slots is exp(−rate·Δ):
    the paper's temporal kernel (1 − ρ)^(Δ/2), with a ρ for each parameter.
    """

    mean: Floats  # (K, p)
    rate: Floats  # (K, p)
    rows: Ints  # (E,), where the stationary covariance is not zero; the diagonal comes first
    columns: Ints  # (E,)
    covariance: Floats  # (K, E)
    ends: Floats  # (p,), 1 for a disturbance, which ends all at once and does not fade

    @property
    def size(self) -> int:
        return len(self.ends)

    def with_covariances(self, first: Ints, second: Ints, covariance: Floats) -> "Process":
        """With these pairs of different parameters correlated. `covariance` broadcasts to (K, pairs)."""
        covariance = np.broadcast_to(covariance, (len(self.rate), len(first)))
        return self._replace(
            rows=np.concatenate([self.rows, first, second]),
            columns=np.concatenate([self.columns, second, first]),
            covariance=np.hstack([self.covariance, covariance, covariance]),
        )

    def join(self, own: "Process", copies: int) -> "Process":
        """This process followed by independent copies of `own`."""
        size, width = self.size, own.size
        parts = [self, *[own] * copies]
        starts = [0, *range(size, size + copies * width, width)]
        rows = np.concatenate([part.rows + start for part, start in zip(parts, starts, strict=True)])
        columns = np.concatenate([part.columns + start for part, start in zip(parts, starts, strict=True)])
        order = np.argsort(rows != columns, kind="stable")
        return Process(
            np.hstack([part.mean for part in parts]),
            np.hstack([part.rate for part in parts]),
            rows[order],
            columns[order],
            np.hstack([part.covariance for part in parts])[:, order],
            np.concatenate([part.ends for part in parts]),
        )


class Gaussians:
    """B independent beliefs per regime about parameters that follow one process."""

    def __init__(self, process: Process, mean: Floats, covariance: Floats) -> None:
        self.process = process
        self.mean = mean  # (K, B, p)
        self.covariance = covariance  # (K, B, p, p)

    @classmethod
    def prior(cls, process: Process, count: int) -> "Gaussians":
        regimes, size = process.rate.shape
        covariance = np.zeros((regimes, count, size, size))
        covariance[:, :, process.rows, process.columns] = process.covariance[:, None]
        return cls(process, np.repeat(process.mean[:, None], count, axis=1), covariance)

    @property
    def variance(self) -> Floats:
        """A writable view of the diagonal."""
        return np.einsum("kbii->kbi", self.covariance)

    def forecast(self, regimes: slice, slots: int) -> "Gaussians":
        """These regimes alone, `slots` later."""
        mean, rate, rows, columns, covariance, ends = self.process
        process = Process(mean[regimes], rate[regimes], rows, columns, covariance[regimes], ends)
        later = Gaussians(process, self.mean[regimes], self.covariance[regimes])
        if slots > 0:
            later.covariance = later.covariance.copy()
            later.advance(slots)
        return later

    def advance(self, slots: int) -> None:
        process = self.process
        kept, renewed, ended = self._one_slot if slots == 1 else self._transition(slots)
        self.covariance *= _pairwise(kept.tobytes(), len(kept)) if slots == 1 else kept[..., None] * kept[:, :, None]
        self.covariance[:, :, process.rows, process.columns] += renewed
        distance = self.mean - process.mean[:, None]
        # A disturbance has by now either ended or not; the mean falls between, and this is the doubt.
        self.variance[:] += ended * distance**2
        self.mean = process.mean[:, None] + kept * distance

    def deviations(self, rng: np.random.Generator, count: int) -> Floats:
        """`count` draws of the first regime's error, (B, count, p)."""
        covariance = self.covariance[0]
        try:
            root = np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:  # noiseless costs can pin a direction to within rounding
            values, vectors = np.linalg.eigh(covariance)
            root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        return rng.standard_normal((len(root), count, root.shape[-1])) @ root.mT

    @cached_property
    def _one_slot(self) -> tuple[Floats, Floats, Floats]:
        return self._transition(1)

    def _transition(self, slots: int) -> tuple[Floats, Floats, Floats]:
        process = self.process
        kept = np.exp(-process.rate * slots)[:, None]
        renewed = process.covariance[:, None] * (1 - kept[..., process.rows] * kept[..., process.columns])
        return kept, renewed, process.ends * kept * (1 - kept)


@lru_cache(4)
def _pairwise(kept: bytes, regimes: int) -> Floats:
    """The products (K, 1, p, p). As large as a belief, so deployments of one shape share them."""
    each = np.frombuffer(kept).reshape(regimes, 1, -1)
    return each[..., None] * each[:, :, None]
