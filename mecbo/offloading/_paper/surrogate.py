"""Fits the GP and searches it for knobs, with BoTorch's optimiser. NumPy goes in and comes out.

Starting points are handed in, so BoTorch draws nothing. The optimiser is the batched L-BFGS-B that lies under its
`optimize_acqf`, called directly, since the layers above it reset the process's warning filters and thread pools.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition.analytic import UpperConfidenceBound
from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched
from botorch.optim.closures import ForwardBackwardClosure, NdarrayOptimizationClosure

from mecbo.offloading._paper.gp import SlotModel, UpperVarianceBound, log_marginal_likelihood, noisy_covariance
from mecbo.offloading._paper.kernel import TimeVaryingKernel, log_parameter
from mecbo.offloading._paper.options import BoOptions
from mecbo.offloading._paper.threads import single_threaded
from mecbo.typing import Floats

# Relative progress at which L-BFGS-B stops. Both objectives are of order 1.
TOLERANCE = 1e-4


class Choice(NamedTuple):
    """A point, and the posterior of the standardised cost there."""

    point: Floats
    mean: float
    variance: float


def fit(
    inputs: Floats,
    costs: Floats,
    hyperparameters: dict[str, float],
    bounds: dict[str, tuple[float, float]],
    starts: Floats,
    options: BoOptions,
) -> dict[str, float]:
    """The likeliest values of the hyperparameters named in `bounds`. `starts` has a row of logarithms per start."""
    with _repeatable():
        kernel = TimeVaryingKernel(hyperparameters, options.product_share, options.smoothness)
        logs = kernel.logs | {"noise_variance": log_parameter(hyperparameters["noise_variance"])}
        for name, parameter in logs.items():
            parameter.requires_grad_(name in bounds)
        learned = {name: logs[name] for name in bounds}
        z, y = torch.tensor(inputs), torch.tensor(costs)

        def loss() -> torch.Tensor:
            return -log_marginal_likelihood(noisy_covariance(kernel, z, logs["noise_variance"].exp()), y) / len(y)

        closure = NdarrayOptimizationClosure(ForwardBackwardClosure(loss, learned), learned)

        def losses(rows: Floats) -> tuple[Floats, Floats]:
            values, gradients = np.empty(len(rows)), np.empty(rows.shape)
            for index, row in enumerate(rows):
                values[index], gradients[index] = closure(row)
            return values, gradients

        ends, values = _minimise(losses, starts, np.log(list(bounds.values())), options)
    if not np.isfinite(values).any():
        raise FloatingPointError("the marginal likelihood is not finite from any start")
    return dict(zip(bounds, np.exp(ends[np.nanargmin(values)]).tolist(), strict=True))


def search(
    inputs: Floats,
    costs: Floats,
    hyperparameters: dict[str, float],
    candidates: Floats,
    snap: Callable[[Floats], Floats],
    options: BoOptions,
) -> Choice:
    """The knobs with the best confidence bound (23, 35), climbing from the best of the permitted `candidates`.

    `inputs` is as for `SlotModel`. The search stays within the box that the candidates span.
    """
    with _repeatable():
        kernel = TimeVaryingKernel(hyperparameters, options.product_share, options.smoothness).requires_grad_(False)
        model = SlotModel(kernel, torch.tensor(inputs), torch.tensor(costs), hyperparameters["noise_variance"])
        rule = UpperConfidenceBound if options.bonus == "deviation" else UpperVarianceBound
        bound = rule(model, torch.tensor(options.exploration, dtype=torch.float64), maximize=False)

        def ranked(points: Floats) -> Floats:
            return points[np.argsort(-bound(torch.tensor(points[:, None])).numpy(), kind="stable")]

        def losses(points: Floats) -> tuple[Floats, Floats]:
            x = torch.tensor(points[:, None], requires_grad=True)
            values = bound(x)
            (gradients,) = torch.autograd.grad(values.sum(), x)
            return -values.detach().numpy(), -gradients[:, 0].numpy()

        starts = ranked(candidates)[: options.search_starts]
        ends, _ = _minimise(losses, starts, np.column_stack([candidates.min(axis=0), candidates.max(axis=0)]), options)
        # Ranked after rounding to levels, or the bound would keep asking for a point that is never tried.
        point = ranked(np.vstack([snap(ends), starts]))[0]
        posterior = model.posterior(torch.tensor(point[None, None]))
        choice = Choice(point, posterior.mean.item(), max(posterior.variance.item(), 0))
    if not np.isfinite([*point, choice.mean, choice.variance]).all():
        raise FloatingPointError("the posterior is not finite")
    return choice


def _minimise(
    losses: Callable[[Floats], tuple[Floats, Floats]], starts: Floats, bounds: Floats, options: BoOptions
) -> tuple[Floats, Floats]:
    ends, values, _ = fmin_l_bfgs_b_batched(
        losses, starts, bounds.tolist(), factr=None, ftol=TOLERANCE, maxiter=options.iterations, maxls=8
    )
    return ends, values


@contextmanager
def _repeatable() -> Iterator[None]:
    """The same results whatever the caller's thread counts, and gradients even if the caller turned them off."""
    with single_threaded(), torch.inference_mode(False), torch.enable_grad():
        yield
