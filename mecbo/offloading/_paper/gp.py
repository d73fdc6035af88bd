"""Exact GP algebra on the paper's kernel: the marginal likelihood (20) and the posterior (13, 14).

BoTorch's `SingleTaskGP` gives the same numbers, but switches GPyTorch's process-wide settings at every call, so that
deployments on other threads would have to queue for it. Nothing here writes to any shared setting or generator.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from botorch.acquisition.analytic import UpperConfidenceBound
from botorch.models.model import Model
from torch import Tensor

from mecbo.offloading._paper.kernel import TimeVaryingKernel, split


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


class SlotModel(Model):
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

    model: SlotModel
    beta: Tensor

    def forward(self, X: Tensor) -> Tensor:
        posterior = self.model.posterior(X)
        reward = posterior.mean if self.maximize else -posterior.mean
        return (reward + self.beta.sqrt() * posterior.variance).flatten()
