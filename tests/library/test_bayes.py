"""What the default controllers share, against dense algebra, quadrature and closed forms."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from mecbo._bayes import kalman
from mecbo._bayes.budgets import BudgetPrice
from mecbo._bayes.failures import Outages, Tails, default_failure_cost
from mecbo._bayes.guardrail import GuardrailAccount
from mecbo._bayes.interval import Interval


def test_the_filter_gives_the_posterior_of_the_gaussian_process_that_it_stands_for():
    rng, variance, time, noise = np.random.default_rng(0), np.array([1.0, 0.3, 2.0]), np.array([5.0, 50.0, 1e9]), 0.1
    prior, times = np.array([1.0, 0.0, -2.0]), np.sort(rng.uniform(0, 30, 12))
    rows, values = rng.normal(size=(12, 3)), rng.normal(size=12)
    mean, covariance = prior.copy(), np.diag(variance)
    for gap, row, value in zip(np.diff(times, prepend=0), rows, values, strict=True):
        kalman.predict(mean, covariance, prior, variance, np.exp(-gap / time))
        kalman.condition(mean, covariance, row, value - row @ mean, noise, np.empty(3))

    kernel = variance * np.exp(-np.abs(times[:, None] - times)[..., None] / time)
    gram, cross = np.einsum("ip,ijp,jp->ij", rows, kernel, rows) + noise * np.eye(12), (kernel[-1] * rows).T
    assert mean == approx(prior + cross @ np.linalg.solve(gram, values - rows @ prior))
    assert covariance == approx(np.diag(variance) - cross @ np.linalg.solve(gram, cross.T))


@pytest.mark.parametrize("rank", [4, 2])
def test_a_draw_has_the_covariance_even_if_that_is_singular(rank):
    factor = np.random.default_rng(1).normal(size=(4, rank))
    draws = np.eye(4)
    for normals in draws:
        kalman.deviate(factor @ factor.T, normals)
    assert draws.T @ draws == approx(factor @ factor.T)


@pytest.mark.parametrize("margin", [-3.0, 0.0, 1.5])
def test_a_truncation_matches_the_moments_of_the_exact_posterior(margin):
    grid = np.linspace(-12, 12, 20_001)
    weights = stats.norm.pdf(grid, margin, 2**0.5) * stats.norm.cdf(grid / 0.5**0.5)
    exact = np.average(grid, weights=weights)
    mean, covariance = np.array([margin]), np.array([[2.0]])
    kalman.condition(mean, covariance, np.ones(1), *kalman.truncation(margin, 2.0, 0.5), np.empty(1))
    assert (mean[0], covariance[0, 0]) == approx((exact, np.average((grid - exact) ** 2, weights=weights)))


@pytest.mark.parametrize("residual", [0.3, 2.0, 30.0])
def test_the_student_update_is_near_the_exact_posterior_mean(residual):
    grid = np.linspace(-5, 5, 20_001)
    exact = np.average(grid, weights=stats.norm.pdf(grid, 0, 0.1**0.5) * stats.t.pdf(residual - grid, 5, scale=0.5))
    assert 0.1 / (0.1 + kalman.student_t_noise(residual, 0.1, 0.25, 5.0)) * residual == approx(exact, rel=0.1)


def test_the_student_density_is_scipys_up_to_a_constant():
    cases = [(0.0, 1.0), (3.0, 0.2), (-40.0, 9.0)]
    gaps = [kalman.student_t_log_density(r, v, 5.0) - stats.t.logpdf(r, 5, scale=v**0.5) for r, v in cases]
    assert gaps == approx([gaps[0]] * 3)


def test_an_outage_follows_bayes_rule_and_is_expected_to_last_as_long_as_it_has():
    outages = Outages(2)
    before = outages.chance(1)[0]
    assert outages.observe(0, 1, 0.01, 0.99) == approx(before * 0.99 / (before * 0.99 + (1 - before) * 0.01))
    for when in (2, 3):
        outages.observe(0, when, 0.01, 0.99)
    young = outages.chance(103)[0]
    for when in range(4, 1000):
        outages.observe(0, when, 0.01, 0.99)
    assert young == approx((11 / 111) ** 0.5, abs=0.02)
    assert outages.chance(1099) == approx([(1008 / 1108) ** 0.5, 0.01], abs=0.01)
    outages.observe(0, 500, 0.99, 1e-4)  # a success from long ago
    assert outages.down[0] > 0.99


def test_a_wild_figure_counts_in_full_only_once_it_has_come_again():
    tails, means = Tails(1), []
    for excess in ([0.0] * 89 + [100.0]) * 3:
        tails.observe(0, excess)
        means.append(tails.mean[0])
    assert (means[89], means[-1]) == approx((10 / 100, 210 / 280))


def test_a_failure_costs_more_than_a_usual_task_whatever_the_sign():
    assert [default_failure_cost(usual) for usual in (2, -2)] == [20, 16]


@pytest.mark.parametrize("optimum", [0.1, 1.0, 10.0])
def test_a_price_finds_the_multiplier_and_repays_what_was_overspent(optimum):
    price = BudgetPrice()
    for _ in range(3000):
        price.charge(min(optimum / (price.multiplier + 1e-9) - 1, 2))
    assert price.multiplier == approx(optimum, rel=0.02)
    assert (abs(price.mean) < 0.005, price.state) == (True, "met")


def test_a_budget_out_of_reach_is_named_and_its_debt_is_bounded():
    price = BudgetPrice()
    for _ in range(5000):
        price.charge(1.0)
    assert (price.state, price.mean) == ("unreachable", 1)
    for _ in range(1000):
        price.charge(-1.0)
    assert price.multiplier == 0


def test_a_guardrails_ledger_counts_in_full_and_can_take_an_entry_back():
    account = GuardrailAccount()
    assert not account.affords(0.0, 0.0, 0.1)
    for _ in range(100):
        account.enter(1.0, None)
    assert [account.affords(risk, open_, 0.1) for risk, open_ in ((5, 0), (5.1, 0), (5, 1))] == [True, False, False]
    account.enter(1000.0, 1.0)
    assert account.share == approx(999 / 101)
    assert account.alerts(0.1)
    assert not account.affords(-1.0, 0.0, 0.1)
    account.withdraw(1000.0, 1.0)
    assert account == GuardrailAccount(100, 100, 0, 100, 100)


@pytest.mark.parametrize("law", [stats.norm(0, 3), stats.expon(-1), stats.t(2), stats.uniform(-0.2, 0.4)])
def test_the_interval_covers_nine_in_ten_under_any_law(law):
    interval, covered = Interval(), []
    for error in law.rvs(5000, random_state=0).tolist():
        covered.append(interval.low <= error <= interval.high)
        interval.correct(error, interval.low, interval.high)
    assert np.mean(covered) == approx(0.9, abs=0.025)
