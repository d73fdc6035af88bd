"""The default controller's algebra, against independent computations."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

from mecbo.hosting import read_problem
from mecbo.offloading._space import DecisionArrays
from mecbo.offloading._structured import likelihood as _likelihood
from mecbo.offloading._structured.assignment import assign
from mecbo.offloading._structured.beliefs import Belief, Blockwise, Exact
from mecbo.offloading._structured.covariates import Features
from mecbo.offloading._structured.design import Basis, Design
from mecbo.offloading._structured.gaussians import Gaussians
from mecbo.offloading._structured.likelihood import weigh
from mecbo.offloading._structured.outlook import Outlook, Prices
from mecbo.offloading._structured.parts import FIRST_NOISE, Linearised
from mecbo.offloading._structured.regimes import REGIMES
from support.toy_cell import problem

DEVICES, K = 3, len(REGIMES)
SPACE = read_problem(problem("a", "b", "c")).space
DESIGN = Design(SPACE, "cost", Basis.of(SPACE, signalled=False))
SHARED, OWN = DESIGN.shared.process(), DESIGN.own.process()
NOISE = np.tile(FIRST_NOISE, (K, 1))


def draw_rows(rng, summed):
    played = DecisionArrays(
        rng.integers(3, size=DEVICES), rng.uniform(0.1, 1, DEVICES), rng.uniform(1e8, 1e9, DEVICES), True
    )
    features = Features(rng.normal(size=(DEVICES, 2)), np.zeros((DEVICES, 2)), rng.normal(size=(DEVICES, 2, 2)))
    return played, DESIGN.rows(played, features, np.arange(DEVICES), summed)


def dense_reading(rows, weights):
    """The observations as rows over all parameters."""
    own = np.zeros((DEVICES, DEVICES, OWN.size))
    for m in range(DEVICES):
        own[m, m] = weights[m] @ rows.own[m]
    each = np.hstack([np.einsum("ma,mas->ms", weights, rows.shared), own.reshape(DEVICES, -1)])
    return each.sum(axis=0, keepdims=True) if rows.summed else each


def flat_mean(belief, k):
    return np.concatenate([part[k].ravel() for part in belief.means()])


@pytest.mark.parametrize("summed", [True, False])
def test_the_filter_is_the_time_varying_gaussian_process(summed):
    rng, process = np.random.default_rng(0), SHARED._replace(ends=0 * SHARED.ends).join(OWN, DEVICES)
    belief = Exact([Gaussians.prior(process, 1)], SHARED.size, OWN.size)
    priors, slots, readings, values = belief.blocks[0].covariance[:, 0].copy(), [], [], []
    for slot, gap in zip([0, 1, 2, 9, 10, 40], [1, 1, 7, 1, 30, 3], strict=True):
        rows, weights = draw_rows(rng, summed)[1], rng.uniform(size=(DEVICES, 3))
        reading = dense_reading(rows, weights)
        value = rng.normal(size=len(reading))
        residual = np.array([value - reading @ flat_mean(belief, k) for k in range(K)])
        belief.project(rows).update(np.tile(weights, (K, 1, 1)), residual, np.full(residual.shape, 0.1))
        belief.advance(gap)
        slots, readings, values = slots + [slot] * len(reading), [*readings, *reading], [*values, *value]

    for k, prior in enumerate(priors):

        def kernel(later, earlier, k=k, prior=prior):
            lagged = np.exp(-process.rate[k] * abs(later - earlier))[:, None] * prior
            return lagged if later >= earlier else lagged.T

        data = list(zip(slots, readings, strict=True))
        gram = np.array([[h @ kernel(s, t) @ g for t, g in data] for s, h in data]) + 0.1 * np.eye(len(data))
        cross = np.array([kernel(43, t) @ g for t, g in data]).T
        mean = process.mean[k] + cross @ np.linalg.solve(gram, values - np.array(readings) @ process.mean[k])
        np.testing.assert_allclose(flat_mean(belief, k), mean, atol=1e-8)
        covariance = prior - cross @ np.linalg.solve(gram, cross.T)
        np.testing.assert_allclose(belief.blocks[0].covariance[k, 0], covariance, atol=1e-8)


@pytest.mark.parametrize("summed", [True, False])
def test_from_the_prior_the_blockwise_filter_has_the_exact_marginals(summed):
    rng = np.random.default_rng(1)
    exact = Belief.prior(SHARED, OWN, DEVICES)
    blockwise = Blockwise([Gaussians.prior(SHARED, 1), Gaussians.prior(OWN, DEVICES)], SHARED.size, OWN.size)
    rows, weights = draw_rows(rng, summed)[1], rng.uniform(size=(K, DEVICES, 3))
    residual = rng.normal(size=(K, 1 if summed else DEVICES))
    first, second = exact.project(rows), blockwise.project(rows)
    np.testing.assert_allclose(second.mean, first.mean, atol=1e-10)
    np.testing.assert_allclose(second.covariance, first.covariance, atol=1e-10)
    np.testing.assert_allclose(second.spread(weights), first.spread(weights), atol=1e-10)
    for projection in (first, second):
        projection.update(weights, residual, np.full(residual.shape, 0.1))
    for got, wanted in zip(
        blockwise.means() + blockwise.covariances(), exact.means() + exact.covariances(), strict=True
    ):
        np.testing.assert_allclose(got, wanted, atol=1e-8)


def test_draws_have_the_beliefs_covariance_even_when_it_is_singular():
    belief = Gaussians.prior(OWN, 1)
    belief.covariance[0, 0, 0] = belief.covariance[0, 0, :, 0] = 0
    draws = belief.deviations(np.random.default_rng(2), 40_000)[0]
    np.testing.assert_allclose(np.cov(draws.T), belief.covariance[0, 0], atol=0.03)


def test_the_weights_are_the_slopes_of_the_log_cost():
    played, rows = draw_rows(np.random.default_rng(3), summed=True)
    projection = Belief.prior(SHARED, OWN, DEVICES).project(rows)

    def log_cost(latents):
        first, quality, server = latents.T
        return np.log((np.exp(first) / np.log1p(np.exp(quality)) + np.exp(server)).sum())

    nudges = 1e-6 * np.eye(3 * DEVICES).reshape(-1, DEVICES, 3)
    slopes = [(log_cost(projection.mean[0] + each) - log_cost(projection.mean[0] - each)) / 2e-6 for each in nudges]
    fit = Linearised(projection, played.target > 0, NOISE, summed=True)
    np.testing.assert_allclose(fit.weights[0].ravel(), slopes, atol=1e-7)


@pytest.mark.parametrize("overconfident", [0, 0.03])
@pytest.mark.parametrize("surprise", [-0.3, 0.05, 0.4])
def test_an_update_matches_the_moments_of_the_heavy_tailed_posterior(surprise, overconfident, monkeypatch):
    monkeypatch.setattr(_likelihood, "_SHARES", np.array([[0.98, 0.02, overconfident]] * 2) / (2 * np.pi) ** 0.5)
    played, rows = draw_rows(np.random.default_rng(4), summed=True)
    belief = Belief.prior(SHARED, OWN, DEVICES)
    belief.blocks[0].covariance *= 0.02
    fit = Linearised(belief.project(rows), played.target > 0, NOISE, summed=True)
    verdict = weigh(fit, np.log(fit.cost) - fit.noise / 2 + surprise)
    doubt, secant = fit.doubt[0, 0], verdict.secant[0, 0]
    noise = verdict.variance[0, 0] - doubt

    def moment(power):
        def density(x):
            core, wide = (stats.norm.pdf(surprise - secant * x, scale=(width * noise) ** 0.5) for width in (1, 10))
            wild = 1e-3 * stats.cauchy.pdf(surprise)
            usual, loose = (stats.norm.pdf(x, scale=(width * doubt) ** 0.5) for width in (1, 16))
            return x**power * (usual * (0.98 * core + 0.02 * wide + wild) + overconfident * loose * core)

        return integrate.quad(density, -4, 4, points=[0, surprise])[0]

    mean = moment(1) / moment(0)
    residual, equivalent = (each[0, 0] for each in verdict.gaussian(verdict.density, fit.doubt))
    assert doubt * residual / (doubt + equivalent) == pytest.approx(mean, rel=1e-5)
    if not overconfident:  # which by design adds no variance of its own
        assert doubt * equivalent / (doubt + equivalent) == pytest.approx(moment(2) / moment(0) - mean**2, rel=1e-5)


def test_decisions_are_priced_by_the_model_that_is_learned():
    rng = np.random.default_rng(5)
    belief = Belief.prior(SHARED, OWN, DEVICES).forecast(slice(0, 1), 1)
    belief.blocks[0].mean += 0.05 * rng.normal(size=belief.blocks[0].mean.shape)
    belief.means()[0][0, DESIGN.shared.radio_load] = 0.3
    belief.blocks[0].covariance[:] = 0
    features = Features(rng.normal(size=(DEVICES, 2)), np.zeros((DEVICES, 2)), rng.normal(size=(DEVICES, 2, 2)))
    no_error = np.zeros((1, SHARED.size)), np.zeros((DEVICES, OWN.size))
    prices = Outlook(DESIGN, belief, np.zeros(5), features, no_error).prices(np.full(3, 7), np.full((3, 2), 11))

    played = DecisionArrays(np.array([0, 2, 2]), DESIGN.power.values[:, 11], DESIGN.cpu.values[:, 7], True)
    rows = DESIGN.rows(played, features, np.arange(DEVICES), summed=False)
    fit = Linearised(belief.project(rows), played.target > 0, NOISE[:1], summed=False)
    shared = prices.radio[1:, 1] * prices.radio_load[2] + prices.server[1:, 1] * prices.server_load[1, 2]
    np.testing.assert_allclose(fit.cost[0], [prices.local[0], *shared], rtol=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_no_single_move_improves_the_assignment(seed):
    rng, count = np.random.default_rng(seed), 6
    loads = np.arange(count + 2.0)
    prices = Prices(
        rng.uniform(0.5, 2, count), *rng.uniform(0.05, 0.5, (2, count, 2)), loads**0.3, np.array([loads, loads**2])
    )
    allowed, active = rng.random((count, 3)) < 0.7, np.arange(count) > 0
    allowed[np.arange(count), rng.integers(3, size=count)] = True

    def total(target):
        cost = prices.local[target == 0].sum()
        for n in range(2):
            there = target == n + 1
            cost += prices.radio[there, n].sum() * prices.radio_load[there.sum()]
            cost += prices.server[there, n].sum() * prices.server_load[n, there.sum()]
        return cost

    target = assign(prices, allowed, active)
    assert target[0] == -1
    assert allowed[active, target[active]].all()
    for m, other in itertools.product(range(1, count), range(3)):
        if allowed[m, other]:
            assert total(np.where(np.arange(count) == m, other, target)) >= total(target) - 1e-12


def test_all_move_together_to_a_station_that_pays_for_no_one_alone():
    count, rent = 5, 3.0
    shares = 1 / np.maximum(np.arange(count + 2.0), 1)
    prices = Prices(
        np.ones(count), np.full((count, 1), 0.1), np.full((count, 1), rent), np.ones(count + 2), shares[None]
    )
    allowed, active = np.ones((count, 2), bool), np.ones(count, bool)
    assert assign(prices, allowed, active).tolist() == [1] * count
    allowed[:2, 1] = False  # three who share the rent pay 3.3, and 3 at home
    assert assign(prices, allowed, active).tolist() == [0] * count
