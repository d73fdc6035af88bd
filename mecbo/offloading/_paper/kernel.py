"""The paper's kernel, (15) to (19) and (31).

For M devices an input z has 5M + 1 columns: 2M knobs x, M targets c, 2M task sizes s, and the slot t.
"""

import math

import torch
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
