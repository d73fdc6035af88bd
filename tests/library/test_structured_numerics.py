"""The default controller's algebra, against independent computations."""

import itertools

import numpy as np
import pytest
from scipy import integrate, linalg, optimize, stats

from mecbo._bayes.blocks import Belief
from mecbo.hosting import read_problem
from mecbo.offloading._space import DecisionArrays
from mecbo.offloading._structured import likelihood
from mecbo.offloading._structured.assignment import Assigner, Prices, crowd_start
from mecbo.offloading._structured.covariates import Features
from mecbo.offloading._structured.design import LATENT, Tasks
from mecbo.offloading._structured.hyperparameters import Hyperparameters
from mecbo.offloading._structured.interference import Interference
from mecbo.offloading._structured.measurement import FIRST_NOISE, Linearised
from mecbo.offloading._structured.model import Model
from mecbo.offloading._structured.prior import REGIMES
from mecbo.offloading._structured.sample import Sample
from support.toy_cell import device, problem

H, DEVICES, K = Hyperparameters(), 3, len(REGIMES)
SPACE = read_problem(problem("a", "b", "c")).space
BY_LATENT = np.eye(3)[LATENT]
NOISE = np.tile(FIRST_NOISE, (K, 1))


def draw_features(rng):
    return Features(rng.normal(size=(3, 2)), np.zeros((3, 2)), rng.normal(size=(9, 2)), rng.integers(3, size=9) * 1.0)


def draw_rows(model, rng):
    knobs = rng.uniform(0.1, 1, DEVICES), rng.uniform(1e8, 1e9, DEVICES)
    return model.rows(Tasks.of(SPACE, DecisionArrays(rng.integers(3, size=DEVICES), *knobs, True)), draw_features(rng))


def dense(index, jacobian, size):
    return np.array([np.bincount(each, values, size) for each, values in zip(index, jacobian, strict=True)])


def matrices(belief, k, sizes):
    flat = np.split(belief.covariance[k], np.cumsum(np.square(sizes))[:-1])
    return linalg.block_diag(*(each.reshape(size, size) for each, size in zip(flat, sizes, strict=True)))


@pytest.mark.parametrize("observations", [1, DEVICES])
def test_the_filter_is_the_time_varying_gaussian_process(observations):
    rng, model = np.random.default_rng(0), Model(H, SPACE, "cost")
    process, size = model.filters.belief.process, model.design.parameters.size
    belief = Belief(process._replace(ends=0 * process.ends), np.array([size]))
    priors, slots, readings, values = [matrices(belief, k, [size]) for k in range(K)], [], [], []
    for slot, gap in zip([0, 1, 2, 9, 10, 40], [1, 1, 7, 1, 30, 3], strict=True):
        rows = draw_rows(model, rng)
        index = rows.indices.reshape(observations, -1)
        jacobian = (rng.uniform(size=(DEVICES, 3))[:, LATENT] * rows.value).reshape(observations, -1)
        reading, value = dense(index, jacobian, size), rng.normal(size=observations)
        residual = value - belief.mean @ reading.T
        belief.condition(index, np.tile(jacobian, (K, 1, 1)), residual, np.full(residual.shape, 0.1))
        belief.advance(gap)
        slots, readings, values = slots + [slot] * observations, [*readings, *reading], [*values, *value]

    for k, prior in enumerate(priors):

        def kernel(later, earlier, k=k, prior=prior):
            lagged = np.exp(-process.rate[k] * abs(later - earlier))[:, None] * prior
            return lagged if later >= earlier else lagged.T

        data = list(zip(slots, readings, strict=True))
        gram = np.array([[h @ kernel(s, t) @ g for t, g in data] for s, h in data]) + 0.1 * np.eye(len(data))
        cross = np.array([kernel(43, t) @ g for t, g in data]).T
        mean = process.mean[k] + cross @ np.linalg.solve(gram, values - np.array(readings) @ process.mean[k])
        np.testing.assert_allclose(belief.mean[k], mean, atol=1e-8)
        covariance = prior - cross @ np.linalg.solve(gram, cross.T)
        np.testing.assert_allclose(matrices(belief, k, [size]), covariance, atol=1e-8)


def test_a_filter_in_blocks_keeps_the_blocks_of_the_exact_update():
    rng, model = np.random.default_rng(1), Model(H, SPACE, "cost")
    parameters = model.design.parameters
    sizes = np.diff(np.r_[0, parameters.of_station, parameters.of_device, parameters.size])
    belief, within = Belief(model.filters.belief.process, sizes), linalg.block_diag(*(np.ones((n, n)) for n in sizes))
    for _ in range(4):
        rows, mean, covariance = draw_rows(model, rng), belief.mean[2].copy(), matrices(belief, 2, sizes)
        latents = np.array([dense(rows.indices, rows.value * each, parameters.size) for each in BY_LATENT.T])
        got_mean, got_covariance = belief.moments(rows.indices, rows.value, LATENT)
        np.testing.assert_allclose(got_mean[2], (latents @ mean).T, atol=1e-10)
        wanted = np.einsum("anp,pq,bnq->nab", latents, covariance, latents)
        np.testing.assert_allclose(got_covariance[2], wanted, atol=1e-10)

        h, jacobian = latents.sum(axis=(0, 1)), np.tile(rows.value.ravel(), (K, 1, 1))
        belief.condition(rows.indices.reshape(1, -1), jacobian, np.full((K, 1), 0.7), np.full((K, 1), 0.1))
        gain = covariance @ h / (h @ covariance @ h + 0.1)
        np.testing.assert_allclose(belief.mean[2], mean + 0.7 * gain, atol=1e-10)
        wanted = within * (covariance - np.outer(gain, covariance @ h))
        np.testing.assert_allclose(matrices(belief, 2, sizes), wanted, atol=1e-10)


def test_draws_have_the_beliefs_covariance_even_when_it_is_singular():
    space, rng = read_problem(problem("a", stations=["near"])).space, np.random.default_rng(2)
    belief = Model(H, space, "cost").filters.belief.forecast(slice(2, 3), 0)
    covariance = belief.covariance[0].reshape(belief.first_block, -1)
    covariance[0] = covariance[:, 0] = 0
    spread = np.sqrt(np.diagonal(covariance)) + 1e-6
    for draws in (np.array([belief.deviation(rng) for _ in range(5000)]), belief.first_block_deviations(rng, 5000)):
        np.testing.assert_allclose(np.cov((draws / spread).T), covariance / np.outer(spread, spread), atol=0.08)


@pytest.mark.parametrize(("quantity", "sign"), [("cost", 1), ("reward", -1)])
def test_the_weights_are_the_slopes_of_the_log_cost(quantity, sign):
    model = Model(H, SPACE, quantity)
    fit = Linearised(model.filters.belief, draw_rows(model, np.random.default_rng(3)), NOISE, True, sign)

    def log_cost(latents):
        first, quality, server = latents.T
        return np.log((np.exp(first) / np.log1p(np.exp(quality)) ** sign + np.exp(server)).sum())

    nudges = 1e-6 * np.eye(3 * DEVICES).reshape(-1, DEVICES, 3)
    slopes = [(log_cost(fit.latents[0] + each) - log_cost(fit.latents[0] - each)) / 2e-6 for each in nudges]
    np.testing.assert_allclose(fit.weights[0].ravel(), slopes, atol=1e-7)
    assert np.log(fit.cost[0, 0]) == pytest.approx(log_cost(fit.latents[0]))


@pytest.mark.parametrize("overconfident", [0, 0.03])
@pytest.mark.parametrize("surprise", [-0.3, 0.05, 0.4])
def test_an_update_matches_the_moments_of_the_heavy_tailed_posterior(surprise, overconfident, monkeypatch):
    monkeypatch.setattr(likelihood, "SHARES", np.array([[0.98, 0.02, overconfident]] * 2))
    model = Model(H, SPACE, "cost")
    model.filters.belief.covariance *= 0.02
    fit = Linearised(model.filters.belief, draw_rows(model, np.random.default_rng(4)), NOISE, True, 1)
    innovation = likelihood.weigh(fit, np.log(fit.cost) - fit.noise / 2 + surprise)
    variance, secant = fit.variance[0, 0], innovation.secant[0, 0]
    noise = innovation.variance[0, 0] - variance

    def moment(power):
        def density(x):
            core, wide = (stats.norm.pdf(surprise - secant * x, scale=(width * noise) ** 0.5) for width in (1, 10))
            wild = 1e-3 * stats.cauchy.pdf(surprise)
            usual, loose = (stats.norm.pdf(x, scale=(width * variance) ** 0.5) for width in (1, 16))
            return x**power * (usual * (0.98 * core + 0.02 * wide + wild) + overconfident * loose * core)

        return integrate.quad(density, -4, 4, points=[0, surprise])[0]

    mean = moment(1) / moment(0)
    residual, equivalent = (each[0, 0] for each in innovation.gaussian(innovation.density, fit.variance))
    assert variance * residual / (variance + equivalent) == pytest.approx(mean, rel=1e-5)
    if not overconfident:  # which by design adds no variance of its own
        wanted = moment(2) / moment(0) - mean**2
        assert variance * equivalent / (variance + equivalent) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("quantity", ["cost", "reward"])
def test_decisions_are_priced_by_the_model_that_is_learned(quantity):
    rng, model = np.random.default_rng(5), Model(H, SPACE, quantity)
    belief, design, shared = model.filters.belief, model.design, model.design.parameters.shared
    belief.mean += 0.05 * rng.normal(size=belief.mean.shape)
    belief.mean[:, shared.radio_load], belief.mean[:, shared.interference :][:, :2] = 0.3, 0
    belief.covariance[:], model.filters.noise[:] = 0, 0
    features = draw_features(rng)
    (parts, factors, _), _ = Sample(H, model, None, features, design.curves.candidates, None).prices(np.full(9, 7))

    cpu, power = design.curves.values[:, 7].reshape(2, -1)
    tasks = Tasks.of(SPACE, DecisionArrays(np.array([0, 2, 2]), power, cpu, True))
    priced = (parts[:, tasks.link] * factors[:, design.crowd_start[tasks.target] + tasks.load]).sum(axis=0)
    fit = model.expect(None, model.rows(tasks, features), summed=False)
    np.testing.assert_allclose(model.sign * fit.cost[0], priced, rtol=1e-9)


def test_the_price_of_interference_is_the_slope_of_the_others_costs():
    rng = np.random.default_rng(6)
    quality, sent, slopes = rng.normal(size=9), np.zeros(9), np.zeros((9, 2))
    used = [1, 4, 8]
    sent[used], slopes[used] = rng.uniform(0.1, 1, 3), rng.uniform(size=(3, 2))
    prices = Interference(SPACE, 2.0, quality, sent).prices(slopes)
    for link in used:
        more, less = (Interference(SPACE, 2.0, quality, sent + step * np.eye(9)[link]) for step in (1e-6, -1e-6))
        assert prices[link] == pytest.approx(((more.features - less.features) * slopes).sum() / 2e-6, rel=1e-5)


def crowded(space, parts, curves, fixed=0.0):
    """Prices whose j-th part is multiplied by curves[j](load) on a station."""
    loads = [np.arange(float(size)) for size in np.diff(crowd_start(space))]
    factors = [np.concatenate([np.ones(len(loads[0])), *map(curve, loads[1:])]) for curve in curves]
    return Prices(np.array(parts), np.array(factors), fixed + np.zeros(len(space.links.target)))


@pytest.mark.parametrize("seed", range(20))
def test_no_single_move_improves_the_assignment(seed):
    rng, count = np.random.default_rng(seed), 6
    cell = read_problem(problem(*"abcdef"))
    (device_of, target_of, _), curves = cell.space.links, (lambda k: k**0.3, lambda k: k**2)
    parts = rng.uniform(0.05, 0.5, (2, 3 * count)) * np.where(target_of == 0, 4, 1)
    prices = crowded(cell.space, parts, curves, rng.uniform(0, 0.2, 3 * count))
    usable = rng.random(3 * count) < 0.7
    usable[3 * np.arange(count) + rng.integers(3, size=count)], usable[:3] = True, False

    def total(links):
        load = np.where(target_of[links] == 0, 1.0, np.bincount(target_of[links])[target_of[links]])
        return (prices.fixed[links] + parts[0, links] * curves[0](load) + parts[1, links] * curves[1](load)).sum()

    idle, *links = Assigner(cell.space, cell.seats).assign(prices, usable)
    assert idle == -1
    assert usable[links].all()
    for other in np.flatnonzero(usable):
        assert total(np.where(device_of[links] == device_of[other], other, links)) >= total(links) - 1e-12


@pytest.mark.parametrize("seed", range(5))
def test_under_capacities_the_assignment_is_the_optimal_matching(seed):
    rng = np.random.default_rng(seed)
    cell = read_problem(problem(*"abcdefgh", capacity={"near": 2, "far": 3}))
    costs = rng.uniform(0.1, 1, (8, 3)) + np.array([1, 0, 0])
    prices = crowded(cell.space, [costs.ravel(), 0 * costs.ravel()], [np.ones_like] * 2)
    links = Assigner(cell.space, cell.seats).assign(prices, np.ones(24, bool))
    by_seat = costs[:, np.repeat([0, 1, 2], [8, 2, 3])]
    assert costs.ravel()[links].sum() == pytest.approx(by_seat[optimize.linear_sum_assignment(by_seat)].sum())


def test_all_move_together_to_a_station_that_pays_for_no_one_alone():
    cell = read_problem(problem(*(device(name) for name in "abcde"), stations=["near"]))
    parts = [list(itertools.chain(*[each] * 5)) for each in ([1, 0.1], [1e-9, 3.0])]
    prices, usable = crowded(cell.space, parts, [np.ones_like, lambda k: 1 / np.maximum(k, 1)]), np.ones(10, bool)
    assigner = Assigner(cell.space, cell.seats)
    assert cell.space.links.target[assigner.assign(prices, usable)].tolist() == [1] * 5
    usable[[1, 3]] = False  # three who share the rent pay 3.3, and 3 at home
    assert cell.space.links.target[assigner.assign(prices, usable)].tolist() == [0] * 5
