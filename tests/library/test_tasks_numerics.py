"""The models of the default controller of tasks, each against an independent computation."""

import heapq

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from mecbo.tasks._thompson import delay
from mecbo.tasks._thompson import queues as q
from mecbo.tasks._thompson.regression import _VARIANCE, LINK, SHARED, TARGET, Regression, Task, Term

ONE, NO_WORDS = np.ones(1), np.zeros(0, np.intp)


def regression(terms, targets, covariates=("one",), time=1e15):
    model = Regression(1)
    model.lay_out(terms, covariates, ["one"], np.full(targets, -1), time)
    model.admit(LINK - 1, 0)
    return model


def task(covariates):
    return Task(np.array(covariates, float), 0, NO_WORDS)


def teach(model, seen, target, now, value, noise, step=0.0):
    residual = value - model.moments((*seen, target, ONE, now))[0][0]
    model.learn((*seen, target, ONE, now), ONE, residual, noise, step)


@pytest.fixture
def hierarchy():
    """A shared line and each of three targets' own, after 25 observations, beside their dense joint posterior."""
    terms = [Term(SHARED, 0, 1.0, mean=0.5), Term(SHARED, 0, 0.5, "x"), Term(TARGET, 0, 0.7), Term(TARGET, 0, 0.2, "x")]
    model, rng = regression(terms, 3, ("one", "x")), np.random.default_rng(0)

    def row(target, x):
        return np.kron([1, *np.eye(3)[target]], [1, x])

    precision, shift = np.diag(np.array([1, 0.5, *[0.7, 0.2] * 3]) ** -2), np.eye(8)[0] * 0.5
    for now in range(1, 26):
        target, x, value = int(rng.integers(3)), rng.normal(), rng.normal()
        teach(model, task([[1, x]] * 3), target, float(now), value, 0.1)
        precision += np.outer(row(target, x), row(target, x)) / 0.1
        shift += row(target, x) * value / 0.1
    rows = np.array([row(target, 1.5) for target in range(3)])
    return model, terms, rows @ np.linalg.solve(precision, shift), rows @ np.linalg.solve(precision, rows.T)


def test_blocks_that_are_conditional_on_the_shared_one_give_the_joint_posterior(hierarchy):
    model, _, mean, covariance = hierarchy
    found = [model.moments((*task([[1, 1.5]] * 3), target, ONE, 26.0)) for target in range(3)]
    assert [each[0][0] for each in found] == approx(mean)
    assert [each[1][0, 0] for each in found] == approx(np.diag(covariance))


def test_draws_have_the_joint_covariance_across_targets(hierarchy):
    model, _, mean, covariance = hierarchy
    rng = np.random.default_rng(1)
    draws = np.array([model.draw(task([[1, 1.5]] * 3), 1, 26.0, np.full(3, 0.5), rng)[:, :, 0, 0] for _ in range(4000)])
    assert draws[0, 0] == approx(mean)
    assert np.cov(draws[:, 1].T) == approx(0.25 * covariance, abs=0.025 * covariance.max())


def test_a_new_term_and_a_new_order_of_targets_leave_the_posterior_as_it_was(hierarchy):
    model, terms, mean, covariance = hierarchy
    model.lay_out([Term(TARGET, 0, 1.0, "z"), *terms], ["z", "one", "x"], ["one"], np.array([2, -1, 0]), 1e15)
    for new, old in ((0, 2), (2, 0)):
        found = model.moments((*task([[0, 1, 1.5]] * 3), new, ONE, 26.0))
        assert (found[0][0], found[1][0, 0]) == approx((mean[old], covariance[old, old]))


@pytest.mark.parametrize("true", [0.02, 0.2, 0.8])
def test_the_size_of_a_drift_is_learned(true):
    model, rng = regression([Term(LINK, 0, 0.2, drift_time=25.0, adapts=True)], 1), np.random.default_rng(0)
    level, kept, learned = 0.0, np.exp(-1 / 25), []
    for now in range(1, 3001):
        level = kept * level + true * np.sqrt(1 - kept**2) * rng.normal()
        teach(model, task([[1]]), 0, float(now), level + 0.1 * rng.normal(), 0.01, step=0.05)
        learned.append(model.terms[LINK][_VARIANCE, 0] ** 0.5)
    assert 0.5 < np.median(learned[1000:]) / true < 1.5


@pytest.mark.parametrize("gate", [0.0, 0.5, 3.0])
def test_the_delays_slopes_are_its_derivatives(gate):
    parts, wait, slopes = np.log([0.6, 0.2, 0.3]), np.array([gate, 1.5, 0.0]), np.empty(3)

    def log_delay(at):
        return np.log(delay._delay(at, wait, True, 1.0, np.zeros(3), 0.1, slopes)[0])

    differences = [(log_delay(parts + step) - log_delay(parts - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert np.exp(log_delay(parts)) == approx(max(0.5, gate) + 0.9, rel=0.05)
    assert slopes == approx(differences, abs=1e-6)


@pytest.mark.parametrize("passed", [0.5, 1.0, 1.5])
def test_what_is_left_of_a_running_task_is_the_lognormals_conditional_mean(passed):
    row = np.zeros(q.COLUMNS)
    row[q.WORK], row[q.SPREAD] = 1.0, 0.6
    exact = stats.lognorm(0.6, scale=np.exp(-0.18)).expect(lb=passed, conditional=True)
    assert q._expected_end(10.0, row, 10.0 + passed) == approx(10 + exact, rel=1e-6)


def table(sent, work):
    rows = np.zeros((len(sent), q.COLUMNS))
    rows[:, q.SENT], rows[:, q.WORK], rows[:, q.SPREAD], rows[:, q.DUE] = sent, work, 0.1, 1e9
    return rows


def discipline(order, workers):
    return q.DISCIPLINES.tolist().index([order, workers])


@pytest.mark.parametrize("workers", [1, 2, 5])
def test_waits_are_those_of_a_simulated_queue(workers):
    rng, free, starts = np.random.default_rng(workers), [0.0] * workers, []
    sent, work = np.sort(rng.uniform(0, 0.1, 12)), rng.uniform(1, 3, 12)
    for arrives, lasts in zip(sent, work, strict=True):
        starts.append(max(arrives, free[0]))
        heapq.heapreplace(free, starts[-1] + lasts)
    rows, index = table(sent, work), discipline(q.BY_DISPATCH, workers)
    evidence = np.where(np.arange(len(q.DISCIPLINES)) == index, 0.0, -30.0)[None]
    present = 0.1, 0.0, 7.0, 0, -1
    ahead = q.look_ahead(rows, present, evidence, False, np.full(1, 0.5), np.zeros(1), np.zeros(2), 0.0, np.inf)
    assert q.likeliest_wait(rows, present, evidence, False, 0, 0.0)[q.GATE] == approx(free[0] - 0.1)
    assert ahead[:, 0, q.GATE] == approx(free[0] - 0.1)
    assert ahead[0, 0, [q.DOUBT, q.BUSY]] == approx([0, 1], abs=1e-4)

    rows[:, q.STATE], rows[:, q.END] = q.DONE, starts + work
    met = [q.look_back(rows, i, rows[i, q.END] - sent[i], 99.0, 7.0, -1)[index, q.GATE] for i in range(12)]
    assert met == approx(starts - sent)


def test_a_discipline_is_drawn_as_often_as_its_posterior_says():
    evidence = -np.random.default_rng(0).uniform(0, 4, len(q.DISCIPLINES))
    drawn = [q._weigh(evidence, 0, luck)[0] for luck in (np.arange(5000) + 0.5) / 5000]
    assert np.bincount(drawn) / 5000 == approx(np.exp(evidence) / np.exp(evidence).sum(), abs=3e-4)


def test_tasks_that_share_two_cores_are_each_stretched_by_their_number_over_two():
    rows = table(np.zeros(6), np.ones(6))
    rows[:, q.STATE], rows[:, q.END] = q.DONE, 3.0
    assert q.look_back(rows, 2, 3.0, 3.0, 7.0, -1)[discipline(q.SHARING, 2), q.STRETCH] == approx(3)


def test_a_devices_uploads_queue_by_lindleys_recursion():
    rows = table([0.0, 0.5, 0.6, 4.0], 1.0)
    rows[:, q.UPLOAD], rows[:, q.DEVICE] = [1.0, 2.0, 9.0, 1.5], [0, 0, 1, 0]
    assert (q._backlog(rows[:3], 1.0, 0, -1, 7.0), q._backlog(rows, 4.5, 0, -1, 7.0)) == approx((2.0, 1.0))
