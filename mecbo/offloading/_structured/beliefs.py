"""The Kalman filters over all parameters: exact for a small network, in independent blocks for a large one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.blas import dgemm

from mecbo.offloading._structured.gaussians import Gaussians, Process
from mecbo.typing import Floats, Ints

# Past this many parameters, the exact filter's time and memory outweigh what its correlations teach.
MOST_EXACT = 520


class Rows(NamedTuple):
    """One decision's latents as linear functions of the parameters."""

    devices: Ints  # (n,), rising
    shared: Floats  # (n, 3, S)
    own: Floats  # (n, 3, d)
    offset: Floats  # (n, 3)
    summed: bool  # whether one observation covers all n devices, or each has its own


class Projection(NamedTuple):
    """What a belief says of one decision's latents. An observation is Σ weights·latents, over its devices."""

    mean: Floats  # (K, n, 3)
    covariance: Floats  # (K, n, 3, 3), within each device
    spread: Callable[[Floats], Floats]
    """From weights (K, n, 3), each latent's covariance with its own observation."""
    update: Callable[[Floats, Floats, Floats], None]
    """Condition the belief, given the weights and each observation's residual and noise variance (K, 1 or n)."""


class Belief(ABC):
    def __init__(self, blocks: list[Gaussians], shared: int, own: int) -> None:
        self.blocks = blocks
        self._shared, self._own = shared, own

    @staticmethod
    def prior(shared: Process, own: Process, devices: int) -> "Belief":
        sizes = shared.size, own.size
        if sizes[0] + devices * sizes[1] <= MOST_EXACT:
            return Exact([Gaussians.prior(shared.join(own, devices), 1)], *sizes)
        return Blockwise([Gaussians.prior(shared, 1), Gaussians.prior(own, devices)], *sizes)

    def advance(self, slots: int) -> None:
        for block in self.blocks:
            block.advance(slots)

    def forecast(self, regimes: slice, slots: int) -> Self:
        """These regimes alone, `slots` later. For reading only."""
        return type(self)([block.forecast(regimes, slots) for block in self.blocks], self._shared, self._own)

    def widen(self, shared: Floats, own: Floats) -> None:
        for covariance, more in zip(self.covariances(), (shared, own), strict=True):
            np.einsum("...ii->...i", covariance)[:] += more

    def inherit(self, old: "Belief", shared: Ints, own: Ints, device: Ints) -> None:
        """Take over what `old` knew. The arrays give each part's old index, or −1: (S,), (M, d) and (M,)."""
        (mean, own_mean), (covariance, own_covariance) = self.means(), self.covariances()
        (old_mean, old_own_mean), (old_covariance, old_own_covariance) = old.means(), old.covariances()
        _copy(mean, covariance, old_mean, old_covariance, shared)
        for m in np.flatnonzero(device >= 0):
            was = device[m]
            _copy(own_mean[:, m], own_covariance[:, m], old_own_mean[:, was], old_own_covariance[:, was], own[m])

    @abstractmethod
    def means(self) -> tuple[Floats, Floats]:
        """Writable views, (K, S) and (K, M, d)."""

    @abstractmethod
    def covariances(self) -> tuple[Floats, Floats]:
        """Writable views, (K, S, S) and (K, M, d, d)."""

    @abstractmethod
    def deviations(self, rng: np.random.Generator, apart: bool) -> tuple[Floats, Floats]:
        """A draw of the first regime's error, (1 or M, S) and (M, d). With `apart`, devices may each draw their own."""

    @abstractmethod
    def project(self, rows: Rows) -> Projection: ...


class Exact(Belief):
    def means(self) -> tuple[Floats, Floats]:
        mean = self.blocks[0].mean[:, 0]
        return mean[:, : self._shared], mean[:, self._shared :].reshape(len(mean), -1, self._own)

    def covariances(self) -> tuple[Floats, Floats]:
        whole, size = self.blocks[0].covariance[:, 0], self._shared
        devices = (whole.shape[-1] - size) // self._own
        own = whole[:, size:, size:].reshape(len(whole), devices, self._own, devices, self._own)
        return whole[:, :size, :size], np.einsum("kmimj->kmij", own)

    def deviations(self, rng: np.random.Generator, apart: bool) -> tuple[Floats, Floats]:
        draw = self.blocks[0].deviations(rng, 1)[0]
        return draw[:, : self._shared], draw[0, self._shared :].reshape(-1, self._own)

    def inherit(self, old: Belief, shared: Ints, own: Ints, device: Ints) -> None:
        if not isinstance(old, Exact):
            return super().inherit(old, shared, own, device)
        own = np.where((own >= 0) & (device[:, None] >= 0), old._shared + device[:, None] * old._own + own, -1)
        new, known = self.blocks[0], old.blocks[0]
        source = np.concatenate([shared, own.ravel()])
        return _copy(new.mean[:, 0], new.covariance[:, 0], known.mean[:, 0], known.covariance[:, 0], source)

    def project(self, rows: Rows) -> Projection:
        mean, covariance = self.blocks[0].mean[:, 0], self.blocks[0].covariance[:, 0]
        (regimes, size), n = mean.shape, len(rows.devices)
        design: Floats = np.zeros((n, 3, size))
        design[..., : self._shared] = rows.shared
        design[..., self._shared :].reshape(n, 3, -1, self._own)[np.arange(n), :, rows.devices] = rows.own
        design = design.reshape(3 * n, size)
        with_parameters = design @ covariance
        joint = with_parameters @ design.T
        within = np.einsum("kmamb->kmab", joint.reshape(regimes, n, 3, n, 3))

        def spread(weights: Floats) -> Floats:
            if rows.summed:
                return (joint @ weights.reshape(regimes, -1, 1)).reshape(weights.shape)
            return np.matvec(within, weights)

        def update(weights: Floats, residual: Floats, noise: Floats) -> None:
            if rows.summed:
                reading = weights.reshape(regimes, 1, -1)
                whiten = (reading @ joint @ reading.mT + noise[..., None]) ** -0.5
            else:
                reading = (np.eye(n)[..., None] * weights[:, None]).reshape(regimes, n, -1)
                whiten = np.linalg.inv(np.linalg.cholesky(reading @ joint @ reading.mT + noise[..., None] * np.eye(n)))
            gain = whiten @ reading @ with_parameters
            mean[:] += np.vecmat(np.matvec(whiten, residual), gain)
            for each, factor in zip(covariance, gain, strict=True):
                # covariance −= factorᵀ·factor, in place: NumPy's temporary would cost more than the rest of the update.
                dgemm(-1.0, factor.T, factor.T, 1.0, each.T, trans_b=True, overwrite_c=True)

        return Projection((mean @ design.T).reshape(regimes, n, 3) + rows.offset, within, spread, update)


class Blockwise(Belief):
    """Keeps no correlation between devices, nor between a device and the shared parameters. Linear in devices."""

    def means(self) -> tuple[Floats, Floats]:
        return self.blocks[0].mean[:, 0], self.blocks[1].mean

    def covariances(self) -> tuple[Floats, Floats]:
        return self.blocks[0].covariance[:, 0], self.blocks[1].covariance

    def deviations(self, rng: np.random.Generator, apart: bool) -> tuple[Floats, Floats]:
        own = self.blocks[1].deviations(rng, 1)[:, 0]
        return self.blocks[0].deviations(rng, len(own) if apart else 1)[0], own

    def project(self, rows: Rows) -> Projection:
        (mean, own_mean), (covariance, own_covariance) = self.means(), self.covariances()
        regimes, n = len(mean), len(rows.devices)
        devices = slice(None) if n == own_mean.shape[1] else rows.devices
        design = rows.shared.reshape(3 * n, -1)
        with_shared = (design @ covariance).reshape(regimes, n, 3, -1)
        with_own = rows.own @ own_covariance[:, devices]
        own_part = with_own @ rows.own.mT
        within = own_part + with_shared @ rows.shared.mT

        def spread(weights: Floats) -> Floats:
            if not rows.summed:
                return np.matvec(within, weights)
            reading = weights.reshape(regimes, -1) @ design
            return np.matvec(own_part, weights) + np.matvec(with_shared, reading[:, None])

        def update(weights: Floats, residual: Floats, noise: Floats) -> None:
            reading = np.vecmat(weights, rows.shared)
            unshared = np.vecdot(np.matvec(own_part, weights), weights)
            if rows.summed:
                reading, unshared = reading.sum(axis=1, keepdims=True), unshared.sum(axis=1, keepdims=True)
            # The shared parameters go first, with each device's own uncertainty as noise.
            precision = 1 / (noise + unshared)
            weighted = (reading * precision[..., None]).mT
            after = np.linalg.solve(np.eye(self._shared) + covariance @ (weighted @ reading), covariance)
            covariance[:] = (after + after.mT) / 2
            step = np.matvec(covariance, np.matvec(weighted, residual))
            mean[:] += step
            gain = np.vecmat(weights, with_own)
            own_mean[:, devices] += gain * ((residual - np.matvec(reading, step)) * precision)[..., None]
            leverage = np.vecdot(reading @ covariance, reading) * precision
            gain *= np.sqrt(np.maximum(1 - leverage, 0) * precision)[..., None]
            own_covariance[:, devices] -= gain[..., None] * gain[..., None, :]

        latents = (mean @ design.T).reshape(regimes, n, 3) + np.matvec(rows.own, own_mean[:, devices])
        return Projection(latents + rows.offset, within, spread, update)


def _copy(mean: Floats, covariance: Floats, old_mean: Floats, old_covariance: Floats, source: Ints) -> None:
    kept = np.flatnonzero(source >= 0)
    was = source[kept]
    mean[:, kept] = old_mean[:, was]
    covariance[:, kept[:, None], kept] = old_covariance[:, was[:, None], was]
