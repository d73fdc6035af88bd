"""Fits the GP and maximises its confidence bound, by L-BFGS-B from several starts. NumPy goes in and comes out.

inputs   (n, 5M + 1) rows z, as in `gp.py`
costs    (n,) or fewer, standardised

Starting points are handed in, so BoTorch draws nothing. Its `optimize_acqf` is not used, since that resets the
process's warning filters and thread pools.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition.analytic import UpperConfidenceBound
from botorch.generation import gen
from botorch.optim.closures import ForwardBackwardClosure, NdarrayOptimizationClosure
from scipy.optimize import minimize
from threadpoolctl import ThreadpoolController

from mecbo.offloading._paper.gp import (
    KnobPosterior,
    TimeVaryingKernel,
    UpperVarianceBound,
    log_marginal_likelihood,
    log_parameter,
    noisy_covariance,
)
from mecbo.offloading._paper.options import BoOptions
from mecbo.typing import Floats

# Relative progress at which L-BFGS-B stops. Both objectives are of order 1.
TOLERANCE = 1e-4


class Maximiser(NamedTuple):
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
) -> Maximiser:
    """The knobs with the best confidence bound (23, 35), climbing from the best of the permitted `candidates`.

    `inputs` is as for `KnobPosterior`. The search stays within the box that the candidates span.
    """
    with _repeatable():
        kernel = TimeVaryingKernel(hyperparameters, options.product_share, options.smoothness).requires_grad_(False)
        model = KnobPosterior(kernel, torch.tensor(inputs), torch.tensor(costs), hyperparameters["noise_variance"])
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
        choice = Maximiser(point, posterior.mean.item(), max(posterior.variance.item(), 0))
    if not np.isfinite([*point, choice.mean, choice.variance]).all():
        raise FloatingPointError("the posterior is not finite")
    return choice


def _minimise(
    losses: Callable[[Floats], tuple[Floats, Floats]], starts: Floats, bounds: Floats, options: BoOptions
) -> tuple[Floats, Floats]:
    """Where L-BFGS-B ends from each start, and the loss there."""
    limits = {"ftol": TOLERANCE, "maxiter": options.iterations, "maxls": 8}
    # BoTorch's batched form drives SciPy's internals, so it offers it only for the versions of SciPy that it knows.
    if batched := getattr(gen, "fmin_l_bfgs_b_batched", None):
        return batched(losses, starts, bounds.tolist(), factr=None, **limits)[:2]

    def loss(point: Floats) -> tuple[float, Floats]:
        values, gradients = losses(point[None])
        return values[0], gradients[0]

    runs = [minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=limits) for start in starts]
    return np.array([run.x for run in runs]), np.array([run.fun for run in runs])


@contextmanager
def _repeatable() -> Iterator[None]:
    """The same results whatever the caller's thread counts, and gradients even if the caller turned them off.

    On one thread sums are taken in one order, and no pool spins between the many tiny operations.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _BLAS_LIMIT, torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(threads)


class _SharedLimit:
    """BLAS has one thread count for the process, so the first caller lowers it and the last restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit.enter_context(_optimisers_blas().limit(limits=1))
            self._callers += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.close()


@cache
def _optimisers_blas() -> ThreadpoolController:
    """SciPy's. Where NumPy brings a BLAS of its own, that one is left alone for whoever else is computing."""
    blas = ThreadpoolController().select(user_api="blas")
    paths = [Path(each["filepath"]) for each in blas.info()]
    return blas.select(filepath=[str(path) for path in paths if not path.parent.name.startswith("numpy")])


_BLAS_LIMIT = _SharedLimit()
