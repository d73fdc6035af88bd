"""What the paper's controllers and baselines do beyond the contract of all offloading controllers."""

import logging
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from mecbo import InvalidInput, Learner
from mecbo._core.state import decode_state, encode_state
from mecbo.offloading._paper import surrogate as _surrogate
from support.toy_cell import TASK, decisions, device, peek, play, problem, random_log, tasks

CELL = problem()
ALONE = problem(device("a", power_w={"levels": [0.5]}), stations=[])


def follow(controller, best, slots, definition=ALONE, context=lambda slot: TASK):
    """The learner, and how far its frequencies were, in GHz, from `best(slot)`, where a bowl of cost is lowest."""
    learner, errors = Learner(definition, controller, seed=1), []
    for slot in range(slots):
        answer = learner.suggest({"devices": {"a": context(slot)}})
        errors.append(abs(answer.decision["a"]["cpu_hz"] / 1e9 - best(slot)))
        learner.observe(answer, cost=1 + errors[-1] ** 2 + np.random.default_rng(slot).normal(0, 0.002))
    return learner, np.array(errors)


def broken(*arguments, **options):
    raise torch.linalg.LinAlgError("the matrix is broken")


@pytest.mark.parametrize(("kind", "slots", "error"), [("tvbo", 30, 0.06), ("bco", 200, 0.16), ("mab", 300, 0.06)])
def test_finds_an_optimum_inside_the_range(kind, slots, error):
    assert np.median(follow(kind, lambda slot: 0.325, slots)[1][slots // 2 :]) < error


def test_tvbo_learns_rho_and_follows_a_moving_optimum_better_than_bo():
    def best(slot):
        return 0.55 + 0.35 * np.sin(slot / 12)

    (moving, errors), (static, static_errors) = (follow(kind, best, 90) for kind in ("tvbo", "bo"))
    assert errors[30:].mean() < 0.8 * static_errors[30:].mean()
    assert moving.status()["rho"] > 10 * follow("tvbo", lambda slot: 0.5, 40)[0].status()["rho"]
    assert static.status()["rho"] == 0


def test_contextual_tvbo_fits_the_knob_to_the_task():
    large = np.random.default_rng(5).random(60) < 0.5

    def task(slot):
        return {"bits": 1e6, "cycles": 1e9 if large[slot] else 1e8}

    errors = {
        kind: follow(kind, lambda slot: 0.85 if large[slot] else 0.25, 60, context=task)[1][30:].mean()
        for kind in ("tvbo", "contextual-tvbo")
    }
    assert errors["contextual-tvbo"] < 0.4 * errors["tvbo"]


def test_contextual_tvbo_needs_the_sizes_of_active_devices_but_not_of_logs():
    learner = Learner(CELL, "contextual-tvbo")
    with pytest.raises(InvalidInput, match=r"context\.devices\.b\.cycles: is required"):
        learner.suggest(tasks(CELL, b={"bits": 1}))
    bare = b"\n".join(line.rsplit(b",", 2)[0] for line in random_log(12).splitlines())
    assert learner.learn_log(bare) == 12
    assert learner.suggest(tasks(CELL, b={"idle": True})).prediction
    assert learner.status()["fits"] == 1


def test_bco_steps_against_its_one_point_gradient_and_leaves_the_unused_knob():
    learner = Learner(problem("a", stations=[]), {"kind": "bco", "radius": 0.1, "step": 0.01, "cost_scale": 2})
    answers, centre = [learner.suggest(), learner.suggest()], 0.5
    for answer, cost in zip(reversed(answers), (3.0, 1.0), strict=True):
        learner.observe(answer, cost=cost)
        direction = ((answer.decision["a"]["cpu_hz"] - 1e8) / 9e8 - 0.5) / 0.1
        centre -= 0.01 * cost / 2 * direction
    learned = learner.status()["devices"]["a"]
    assert (learned["cpu_hz"], learned["power_w"]) == pytest.approx((1e8 + 9e8 * centre, 0.55))


def test_mab_cuts_a_range_into_five_levels():
    powers = {each["a"]["power_w"] for each in decisions(peek(Learner(CELL, "mab"), CELL, 60))}
    assert sorted(powers) == pytest.approx([0.1, 0.325, 0.55, 0.775, 1.0])


@pytest.mark.parametrize(("kind", "slots"), [("tvbo", 20), ("bco", 150), ("mab", 150)])
def test_knobs_outlast_a_change_of_range_and_pass_to_a_newcomer(kind, slots):
    learner, _ = follow(kind, lambda slot: 0.325, slots)
    shifted = device("a", power_w={"levels": [0.5]}, cpu_hz={"min": 1e7, "max": 6e8})
    changed = problem(ALONE["devices"][0] | {"id": "twin"}, shifted, stations=[])
    learner.change_problem(changed)
    if kind == "tvbo":  # its next decisions explore, so read what it holds
        window = learner._controller._window
        np.testing.assert_allclose(window.values[:, 2], window.values[:, 3])
        assert np.median(window.values[:, 3]) == pytest.approx(3.25e8, rel=0.2)
    else:
        for learned in learner.status()["devices"].values():
            assert learned["cpu_hz"] == pytest.approx(3.25e8, rel=0.3)


def test_pending_suggestions_of_a_trained_gp_are_not_copies():
    learner, _ = follow("tvbo", lambda slot: 0.5, 12)
    assert len({learner.suggest().decision["a"]["cpu_hz"] for _ in range(5)}) == 5


def test_the_window_holds_the_latest_slots_whatever_their_order():
    learner = Learner(CELL, {"kind": "tvbo", "window": 4})
    answers = [learner.suggest() for _ in range(7)]
    for slot in (5, 1, 6, 3, 0, 4, 2):
        learner.observe(answers[slot], cost=2.0 * slot)
    window = learner._controller._window
    assert (window.slot.tolist(), window.cost.tolist()) == ([3, 4, 5, 6], [3, 4, 5, 6])
    assert window.values[:, 0].tolist() == [answer.decision["a"]["power_w"] for answer in answers[3:]]


def test_given_hyperparameters_stay_and_refits_keep_their_schedule():
    learner = Learner(CELL, {"kind": "tvbo", "rho": 0.048, "lengthscale": 0.4, "refit_every": 4})
    first = learner.status()
    play(learner, CELL, 13)
    status = learner.status()
    assert (status["rho"], status["lengthscale"], status["fits"], status["slots_held"]) == (0.048, 0.4, 3, 13)
    assert status["noise_variance"] != first["noise_variance"]


@pytest.mark.parametrize(
    "options",
    [
        {"rho": 1},
        {"rho": 0, "product_share": 1, "smoothness": 0.5, "exploration": 0},
        {"window": 2, "initial_slots": 1, "refit_every": 1, "bonus": "variance", "horizon": 1},
        {"rho": 0.1, "lengthscale": 1e4, "target_variance": 1e4, "noise_variance": 1e-4, "forgetting": 1},
    ],
)
def test_options_work_at_their_limits(options, caplog):
    play(Learner(CELL, {"kind": "tvbo", **options}), CELL, 12)
    assert not caplog.records


def test_a_long_log_is_fitted_once():
    learner = Learner(CELL, "tvbo")
    learner.learn_log(random_log(300))
    assert (learner.status()["fits"], learner.status()["slots_held"]) == (1, 100)


@pytest.mark.parametrize(
    "options", [{"rho": 1.5}, {"window": 501}, {"fit_starts": 11}, {"iterations": 101}, {"smoothness": 2}, {"roh": 0.1}]
)
def test_bad_options_are_named(options):
    with pytest.raises(InvalidInput, match=f"controller.{next(iter(options))}"):
        Learner(CELL, {"kind": "tvbo", **options})


def test_too_many_devices_are_refused():
    crowd = problem(*map(str, range(51)))
    for attempt in (lambda: Learner(crowd, "tvbo"), lambda: Learner(CELL, "bo").change_problem(crowd)):
        with pytest.raises(InvalidInput, match=r"problem\.devices.*at most 50 devices, not 51; structured-tvbo"):
            attempt()


def test_a_failed_fit_leaves_the_last_good_one_and_is_logged_and_counted(monkeypatch, caplog):
    learner = Learner(CELL, {"kind": "tvbo", "refit_every": 5})
    controller = learner._controller
    play(learner, CELL, 5)
    good = controller.gauges()
    with monkeypatch.context() as patch, caplog.at_level(logging.WARNING, "mecbo"):
        patch.setattr(_surrogate, "log_marginal_likelihood", broken)
        assert all(answer.prediction for answer in play(learner, CELL, 10))
    assert caplog.text.count("The GP fit failed") == 2
    controller.load(decode_state(encode_state(controller.save())))
    assert learner.status()["fit_failures"] == controller.gauges()["fit_failures"] == 2
    assert all(learner.status()[name] == good[name] for name in ("lengthscale", "rho", "noise_variance"))
    assert [alert.code for alert in controller.alerts()] == ["fit_failed"]
    play(learner, CELL, 5)
    assert (learner.status()["fits"], controller.alerts()) == (2, [])


def test_a_failed_posterior_gives_the_cheapest_recent_knobs(monkeypatch, caplog):
    learner = Learner(CELL, "tvbo")
    answers = play(learner, CELL, 5, lambda slot, cost: abs(slot - 2.0))
    monkeypatch.setattr(torch.linalg, "cholesky", broken)
    answer = learner.suggest()
    assert answer.decision["a"]["power_w"] == pytest.approx(answers[2].decision["a"]["power_w"])
    assert answer.prediction is None
    assert "no posterior" in caplog.text


def test_a_stalled_fit_holds_up_no_other_gp(monkeypatch):
    def run():
        return decisions(play(Learner(CELL, "tvbo"), CELL, 12))

    alone, likelihood = run(), _surrogate.log_marginal_likelihood
    stalled, release = threading.Event(), threading.Event()

    def stall_once(*arguments):
        if not stalled.is_set():
            stalled.set()
            release.wait()
        return likelihood(*arguments)

    monkeypatch.setattr(_surrogate, "log_marginal_likelihood", stall_once)
    with ThreadPoolExecutor(2) as pool:
        try:
            slow = pool.submit(run)
            assert stalled.wait(120)
            assert pool.submit(run).result(120) == alone
        finally:
            release.set()
        assert slow.result(120) == alone


def test_the_callers_torch_settings_neither_matter_nor_change():
    def shared():
        return torch.get_rng_state().tolist(), torch.get_num_threads(), list(warnings.filters), threadpool_info()

    expected, threads = decisions(play(Learner(CELL, "tvbo"), CELL, 12)), torch.get_num_threads()
    torch.manual_seed(99)
    torch.set_num_threads(2)
    try:
        with threadpool_limits(2, "blas"), torch.inference_mode():
            before = shared()
            assert decisions(play(Learner(CELL, "tvbo"), CELL, 12)) == expected
            assert shared() == before
    finally:
        torch.set_num_threads(threads)


def test_torch_is_needed_only_to_build_a_gp_controller():
    script = f"""
import sys
sys.modules["torch"] = None
import mecbo, mecbo.hosting
mecbo.hosting.controller_class("offloading", "tvbo").options_type.model_json_schema()
for kind in ("mab", "bco"):
    mecbo.Learner({CELL}, kind).suggest()
try:
    mecbo.Learner({CELL}, "tvbo")
except mecbo.MissingExtra as error:
    print(error)
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "needs torch" in printed
    assert "[gp]" in printed
