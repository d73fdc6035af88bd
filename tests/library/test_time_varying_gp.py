"""The paper's GP against dense algebra written from its equations, and against BoTorch's stock model."""

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import optimize, special, stats

from mecbo.offloading._paper.gp import KnobPosterior, TimeVaryingKernel, log_marginal_likelihood, noisy_covariance
from mecbo.offloading._paper.options import BoOptions
from mecbo.offloading._paper.surrogate import fit, search

THETA = {"lengthscale": 0.7, "target_variance": 1.3, "noise_variance": 0.08, "rho": 0.048, "context_lengthscale": 0.9}
NO_CONTEXT = {name: value for name, value in THETA.items() if name != "context_lengthscale"}


def inputs(count, devices=2, seed=0):
    rng = np.random.default_rng(seed)
    knobs, sizes = rng.random((count, 2 * devices)), rng.normal(0, 0.3, (count, 2 * devices))
    return np.column_stack([knobs, rng.integers(3, size=(count, devices)), sizes, np.arange(count) - count + 1])


def matern(a, b, length, nu):
    """(15), with the Bessel function as printed."""
    r = np.maximum(np.sqrt(2 * nu) * np.linalg.norm(a[:, None] - b, axis=-1) / length, 1e-30)
    return 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)


def dense_kernel(z1, z2, theta, share=0.5, nu=2.5):
    m = z1.shape[1] // 5
    (x1, c1, s1, t1), (x2, c2, s2, t2) = (np.split(z, [2 * m, 3 * m, 5 * m], axis=1) for z in (z1, z2))
    k_x = matern(x1, x2, theta["lengthscale"], nu)
    k_c = theta["target_variance"] / m * (c1[:, None] == c2).sum(axis=-1)
    k_s = matern(s1, s2, theta["context_lengthscale"], 2.5) if "context_lengthscale" in theta else 1
    return k_s * (1 - theta["rho"]) ** (np.abs(t1 - t2.T) / 2) * ((1 - share) * (k_c + k_x) + share * k_c * k_x)


def dense_covariance(z, theta):
    return dense_kernel(z, z, theta) + theta["noise_variance"] * np.eye(len(z))


def dense_posterior(z, y, queries, theta):
    cross, inverse = dense_kernel(queries, z, theta), np.linalg.inv(dense_covariance(z, theta))
    return cross @ inverse @ y, np.diag(dense_kernel(queries, queries, theta) - cross @ inverse @ cross.T)


def dense_likelihood(z, y, theta):
    return stats.multivariate_normal(cov=dense_covariance(z, theta)).logpdf(y)


def at(points, row):
    return np.column_stack([points, np.tile(row[points.shape[1] :], (len(points), 1))])


def draw(z, theta, seed=1):
    return np.linalg.cholesky(dense_covariance(z, theta)) @ np.random.default_rng(seed).normal(size=len(z))


def posterior(z, y, points, theta):
    kernel = TimeVaryingKernel(theta, 0.5, 2.5).requires_grad_(False)
    model = KnobPosterior(kernel, torch.tensor(z), torch.tensor(y), theta["noise_variance"])
    marginals = model.posterior(torch.tensor(points[:, None]))
    return marginals.mean.flatten().numpy(), marginals.variance.flatten().numpy()


@pytest.mark.parametrize("theta", [THETA, NO_CONTEXT, THETA | {"rho": 0.0}, THETA | {"rho": 1.0}])
@pytest.mark.parametrize(("share", "nu", "devices"), [(0.5, 2.5, 2), (0.0, 1.5, 1), (1.0, 0.5, 5), (0.2, 2.5, 3)])
def test_kernel_is_equations_15_to_19_and_31(theta, share, nu, devices):
    z1, z2 = inputs(9, devices), inputs(6, devices, seed=1)
    kernel = TimeVaryingKernel(theta, share, nu).requires_grad_(False)
    for other in (z1, z2):
        got = kernel.forward(torch.tensor(z1), torch.tensor(other))
        np.testing.assert_allclose(got, dense_kernel(z1, other, theta, share, nu), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("theta", [THETA, NO_CONTEXT])
def test_posterior_is_equations_13_and_14(theta):
    z, points = inputs(31), np.random.default_rng(2).random((7, 4))
    y = draw(z[:-1], theta)
    expected = dense_posterior(z[:-1], y, at(points, z[-1]), theta)
    np.testing.assert_allclose(posterior(z, y, points, theta), expected, rtol=1e-9)


def test_pending_slots_keep_the_mean_and_narrow_the_variance():
    z, points = inputs(25), np.random.default_rng(2).random((7, 4))
    y, queries = draw(z[:20], THETA), at(points, z[-1])
    mean, variance = posterior(z, y, points, THETA)
    np.testing.assert_allclose(mean, dense_posterior(z[:20], y, queries, THETA)[0], rtol=1e-9)
    np.testing.assert_allclose(variance, dense_posterior(z[:24], np.zeros(24), queries, THETA)[1], rtol=1e-9)


def test_marginal_likelihood_and_its_gradient_are_equations_20_and_21():
    z = inputs(30)
    y = draw(z, THETA)
    kernel = TimeVaryingKernel(THETA, 0.5, 2.5)
    log_noise = torch.tensor(np.log(THETA["noise_variance"]), requires_grad=True)
    value = log_marginal_likelihood(noisy_covariance(kernel, torch.tensor(z), log_noise.exp()), torch.tensor(y))
    value.backward()
    assert value.item() == pytest.approx(dense_likelihood(z, y, THETA), rel=1e-10)
    for name, log in (kernel.logs | {"noise_variance": log_noise}).items():
        up, down = (dense_likelihood(z, y, THETA | {name: THETA[name] * np.exp(step)}) for step in (1e-5, -1e-5))
        assert log.grad.item() == pytest.approx((up - down) / 2e-5, rel=1e-5), name


def test_botorchs_stock_model_gives_the_same_numbers():
    z, points = inputs(21), np.random.default_rng(2).random((5, 4))
    y = draw(z[:-1], THETA)
    likelihood = GaussianLikelihood().double()
    likelihood.noise = torch.tensor(THETA["noise_variance"], dtype=torch.float64)
    train, kernel = (torch.tensor(z[:-1]), torch.tensor(y[:, None])), TimeVaryingKernel(THETA, 0.5, 2.5)
    stock = SingleTaskGP(*train, None, likelihood, kernel, ZeroMean(), outcome_transform=None)
    per_slot = ExactMarginalLogLikelihood(likelihood, stock)(stock(train[0]), stock.train_targets)
    assert per_slot.item() * len(y) == pytest.approx(dense_likelihood(z[:-1], y, THETA))
    theirs = stock.posterior(torch.tensor(at(points, z[-1])))
    expected = [part.detach().flatten().numpy() for part in (theirs.mean, theirs.variance)]
    np.testing.assert_allclose(posterior(z, y, points, THETA), expected, rtol=1e-6)


@pytest.fixture(params=["batched", "for a SciPy that BoTorch does not know"])
def optimiser(request, monkeypatch):
    if request.param != "batched":
        monkeypatch.delattr("botorch.generation.gen.fmin_l_bfgs_b_batched", raising=False)


def test_fit_reaches_the_likelihood_of_an_independent_optimiser(optimiser):
    z = inputs(60)
    y = draw(z, NO_CONTEXT)
    bounds = {"lengthscale": (0.1, 10), "noise_variance": (1e-3, 2), "rho": (1e-4, 0.5)}
    starts = np.log([[5, 1, 1e-3], [0.2, 0.01, 0.3]])
    found = fit(z, y, NO_CONTEXT, bounds, starts, BoOptions())
    assert found.keys() == bounds.keys()

    def loss(logs):
        return -dense_likelihood(z, y, NO_CONTEXT | dict(zip(bounds, np.exp(logs), strict=True)))

    best = optimize.minimize(loss, np.log([0.7, 0.08, 0.048]), bounds=np.log(list(bounds.values())))
    assert min(map(loss, starts)) > best.fun + 3
    assert loss(np.log(list(found.values()))) < best.fun + 0.5


@pytest.mark.parametrize(("bonus", "power"), [("deviation", 0.5), ("variance", 1)])
def test_search_finds_the_best_bound_of_equation_23(bonus, power, optimiser):
    z = inputs(26, devices=1)
    y = draw(z[:-1], THETA)

    def bound(points):
        mean, variance = dense_posterior(z[:-1], y, at(points, z[-1]), THETA)
        return -mean + np.sqrt(3) * variance**power

    candidates = np.vstack([np.random.default_rng(3).random((12, 2)), [[0, 0], [1, 1]]])
    choice = search(z, y, THETA, candidates, lambda points: points, BoOptions(bonus=bonus, exploration=3.0))
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 25)] * 2), axis=-1).reshape(-1, 2)
    assert bound(choice.point[None]) > max(bound(candidates).max(), bound(grid).max() - 2e-3)
    expected = dense_posterior(z[:-1], y, at(choice.point[None], z[-1]), THETA)
    np.testing.assert_allclose([choice.mean, choice.variance], np.ravel(expected), rtol=1e-8)
