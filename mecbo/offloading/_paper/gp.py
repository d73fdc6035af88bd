"""Exact Gaussian-process algebra: the kernel (15 to 19, 31), marginal likelihood (20) and posterior (13, 14).

M   devices
z   (5M + 1,) an input: 2M knobs x, M targets c, 2M task sizes s, and the slot t
ρ   how much the cost function changes in a slot
λ   the share of the product in the mix of k_c and k_x
ω   the variance of k_c

BoTorch's `SingleTaskGP` gives the same numbers, but switches GPyTorch's process-wide settings at every call, so that
deployments on other threads would have to queue for it. Nothing here writes to any shared setting or generator.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from botorch.acquisition.analytic import UpperConfidenceBound
from botorch.models.model import Model
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, MaternKernel
from torch import Tensor


class TimeVaryingKernel(Kernel):
    """k = k_s(s, s′) · (1 − ρ)^(|t − t′| / 2) · [(1 − λ)(k_c + k_x) + λ·k_c·k_x].

    k_x and k_s are Matérn kernels, and k_c is ω times the share of devices with equal targets.
    Without a `context_lengthscale` there is no k_s. Every parameter is held as its logarithm.

    Call `forward`: calling a GPyTorch kernel itself goes through settings that all threads share.
    """

    def __init__(self, hyperparameters: dict[str, float], product_share: float, smoothness: float) -> None:
        super().__init__()
        self.product_share = product_share
        self.knobs = _matern(smoothness, hyperparameters["lengthscale"])
        self.log_target_variance = log_parameter(hyperparameters["target_variance"])
        self.log_rho = log_parameter(hyperparameters["rho"])
        self.logs = {
            "lengthscale": self.knobs.raw_lengthscale,
            "target_variance": self.log_target_variance,
            "rho": self.log_rho,
        }
        self.context = None
        if "context_lengthscale" in hyperparameters:
            self.context = _matern(2.5, hyperparameters["context_lengthscale"])
            self.logs["context_lengthscale"] = self.context.raw_lengthscale

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        offset, slope = self.given_knobs(x1, x2)
        matrix = offset + slope * self.knobs.forward(split(x1)[0], split(x2)[0])
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix

    def given_knobs(self, z1: Tensor, z2: Tensor) -> tuple[Tensor, Tensor]:
        """k as `offset + slope * k_x`. Neither depends on the knobs, so a search over them computes both once."""
        (_, c1, s1, t1), (_, c2, s2, t2) = split(z1), split(z2)
        differing = torch.cdist(c1, c2, p=0)
        k_c = self.log_target_variance.exp() * (1 - differing / c1.shape[-1])
        # The floor stands in for log 0 at ρ = 1, and still leaves nothing after one slot.
        half_log_kept = torch.log1p(-self.log_rho.exp()).clamp_min(-2000) / 2
        envelope = torch.exp(half_log_kept * (t1 - t2.mT).abs())
        if self.context is not None:
            envelope = envelope * self.context.forward(s1, s2)
        coupled, share = envelope * k_c, self.product_share
        return (1 - share) * coupled, (1 - share) * envelope + share * coupled


def split(z: Tensor) -> tuple[Tensor, ...]:
    """Knobs, targets, task sizes and slot."""
    devices = z.shape[-1] // 5
    return z.split([2 * devices, devices, 2 * devices, 1], dim=-1)


def log_parameter(value: float, shape: tuple[int, ...] = ()) -> torch.nn.Parameter:
    return torch.nn.Parameter(torch.full(shape, math.log(value) if value else -math.inf, dtype=torch.float64))


def _matern(smoothness: float, lengthscale: float) -> MaternKernel:
    kernel = MaternKernel(smoothness, lengthscale_constraint=Positive(transform=torch.exp, inv_transform=torch.log))
    kernel.raw_lengthscale = log_parameter(lengthscale, (1, 1))
    return kernel


def noisy_covariance(kernel: TimeVaryingKernel, inputs: Tensor, noise_variance: Tensor | float) -> Tensor:
    return kernel.forward(inputs, inputs) + noise_variance * torch.eye(len(inputs), dtype=inputs.dtype)


def log_marginal_likelihood(covariance: Tensor, outputs: Tensor) -> Tensor:
    """(20), with (21) as its gradient, which is cheaper than differentiating a Cholesky factorisation."""
    with torch.no_grad():
        root = torch.linalg.cholesky(covariance)
        inverse = torch.cholesky_inverse(root)
        weights = inverse @ outputs
        value = -outputs @ weights / 2 - root.diagonal().log().sum() - len(outputs) / 2 * math.log(2 * math.pi)
        slope = (torch.outer(weights, weights) - inverse) / 2
    linearised = (slope * covariance).sum()
    return value + (linearised - linearised.detach())


@dataclass
class Marginals:
    """The part of a BoTorch posterior that analytic acquisition functions read."""

    mean: Tensor
    variance: Tensor


class KnobPosterior(Model):
    """The posterior over the knobs, at the targets, task sizes and slot of the last row of `inputs`.

    The first rows have `outputs`. Any between those and the last await feedback, and are believed to turn out as
    predicted: that leaves the mean as it is and narrows the variance around them.
    """

    def __init__(self, kernel: TimeVaryingKernel, inputs: Tensor, outputs: Tensor, noise_variance: float) -> None:
        super().__init__()
        held = inputs[:-1]
        self._root = torch.linalg.cholesky(noisy_covariance(kernel, held, noise_variance))
        seen = len(outputs)
        self._whitened = torch.zeros(len(held), 1, dtype=inputs.dtype)
        self._whitened[:seen] = torch.linalg.solve_triangular(self._root[:seen, :seen], outputs[:, None], upper=False)
        offset, slope = kernel.given_knobs(inputs[-1:], inputs)
        self._offset, self._slope, self._prior = offset[:, :-1], slope[:, :-1], offset[0, -1] + slope[0, -1]
        self._points = split(held)[0].contiguous()
        self._matern = kernel.knobs.forward

    @property
    def num_outputs(self) -> int:
        return 1

    def posterior(self, X: Tensor, *args: Any, **kwargs: Any) -> Any:
        """`X` is (batch, 1, 2M)."""
        cross = torch.addcmul(self._offset, self._slope, self._matern(X.squeeze(-2), self._points))
        solved = torch.linalg.solve_triangular(self._root.mT, cross, upper=True, left=False)
        variance = self._prior - solved.square().sum(dim=-1, keepdim=True)
        return Marginals((solved @ self._whitened).unsqueeze(-1), variance.unsqueeze(-1))


class UpperVarianceBound(UpperConfidenceBound):
    """(23) as it is printed, with the variance in place of the deviation."""

    model: KnobPosterior
    beta: Tensor

    def forward(self, X: Tensor) -> Tensor:
        posterior = self.model.posterior(X)
        reward = posterior.mean if self.maximize else -posterior.mean
        return (reward + self.beta.sqrt() * posterior.variance).flatten()
