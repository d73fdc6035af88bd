"""The default controller of tasks learns knobs, features and budgets, within bounded memory. So does the paper's."""

import math
from statistics import mean

import pytest

from mecbo import InvalidInput, Learner
from mecbo.tasks._thompson import covariates, switching
from mecbo_api.server import held_bytes
from support.toy_tasks import Site, problem, took

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SIZES = {"size": {"levels": [1, 2, 3, 4, 6, 8]}}


def detector(site, target, knobs):
    size = knobs["size"]
    return took(0.1 * size * site.usual(target), accuracy=(1 - 0.8 / size) * site.noise(0.03))


@pytest.mark.parametrize("controller", ["thompson", "tvbo"])
def test_a_budget_on_a_mean_is_kept_with_little_to_spare(controller):
    site = Site(
        problem("a", knobs=SIZES, budgets=[{"id": "q", "metric": "accuracy", "at_least": 0.7}]), _thrifty(controller)
    )
    site.play(400 if controller == "thompson" else 150, detector)
    assert mean(site.measured("accuracy", 0 if controller == "thompson" else 75)) >= 0.693
    assert mean(site.measured(last=100)) < (0.32 if controller == "thompson" else 0.45)  # the best mixture takes 0.275
    gauges = site.learner._controller.gauges()
    assert gauges["budget:q"] == site.learner.status()["budgets"][0]["recent"] == pytest.approx(0.7, abs=0.04)
    assert gauges["multiplier:q"] > 0


def _thrifty(controller):
    return (
        controller if controller == "thompson" else {"kind": controller, "window": 30, "fit_starts": 1, "iterations": 2}
    )


def test_a_budget_on_a_share_buys_the_dear_target_only_as_often_as_it_must():
    budget = {"id": "fast", "metric": "delay_s", "at_most": 1.25, "share": 0.8}
    site = Site(problem("ab", cost={"price": 1}, budgets=[budget]))
    site.play(600, lambda site, target, knobs: took(site.usual(target), price=2 if target == "a" else 1))
    assert 0.79 <= mean(delay <= 1.25 for delay in site.measured()) <= 0.85
    dear = next(
        each for each in site.answers[::-1] if each.decision["target"] == "a" and not each._ticket.suggestion.notes
    )
    assert "budget" in str(site.learner.explain(dear)["choices"][0]["options"][1])


def test_a_budget_that_cannot_be_kept_is_shown_and_the_closest_is_played():
    site = Site(problem(knobs=SIZES, budgets=[{"id": "q", "metric": "accuracy", "at_least": 0.99}]))
    site.play(300, detector)
    assert site.learner.status()["budgets"][0]["state"] == "unreachable"
    assert "No decision seems to keep it" in site.alerts()["budget"]
    assert site.knob("size", 100).count(8) >= 90


def test_six_knobs_of_ten_levels_are_learned_without_the_grid():
    best = dict(zip("uvwxyz", [2, 9, 5, 7, 1, 4], strict=True))
    site = Site(problem("a", knobs={name: {"levels": list(range(1, 11))} for name in best}), gap_s=100)
    site.play(400, lambda site, at, knobs: site.noise(0.05) * (1 + sum((knobs[k] - best[k]) ** 2 for k in best) / 40))
    assert mean(site.measured(last=100)) < 1.15  # a random setting takes 3.4


@pytest.mark.parametrize("tell", [lambda hard: ["day", "night"][hard], lambda hard: 1e6 + 1e3 * hard, bool])
def test_a_feature_moves_the_best_setting_whatever_else_is_told(tell):
    def context(site):
        site.hard = site.random.random() < 0.5
        return {"features": {"scene": tell(site.hard), "id": str(site.now), "junk": site.random.expovariate(1e-9)}}

    def law(site, target, knobs):
        return site.noise() * (1 + abs(math.log(knobs["size"] / (6 if site.hard else 2))))

    site = Site(problem("a", knobs=SIZES))
    site.play(400, law, context)
    assert mean(site.measured(last=150)) < 1.25  # any one setting takes 1.55


def test_a_reading_of_each_target_is_used_whichever_way_it_points():
    def context(site):
        return {"targets": {name: {"busy": site.random.uniform(-5e4, -4e4)} for name in "ab"}}

    site = Site(problem("ab"))
    site.play(300, lambda site, at, knobs: site.noise() * 3 ** (site.context["targets"][at]["busy"] / 1e4 + 5), context)
    assert mean(site.measured(last=150)) < 1.6  # 1.49 at best, and 1.82 by chance


def test_each_device_learns_its_own_nearest_target():
    site = Site(problem("ab"))
    site.play(
        200,
        lambda site, target, knobs: site.noise() * (1 if target == site.context["device"][0] else 2),
        lambda site: {"device": site.random.choice(["a1", "a2", "b1", "b2"])},
    )
    assert mean(site.measured(last=100)) < 1.1


@pytest.mark.parametrize("law", ["lognormal", "pareto", "uniform", "flaky"])
def test_nine_costs_in_ten_lie_in_the_predicted_interval(law):
    def delay(site, target, knobs):
        draw = site.random
        noise = {"pareto": draw.paretovariate(2.5), "uniform": draw.uniform(0.01, 2)}.get(law, site.noise(0.4))
        return {"outcome": "error"} if law == "flaky" and draw.random() < 0.03 else site.usual(target) * noise

    site = Site(problem(failure_cost=20), gap_s=100)
    site.play(600, delay)
    paid = [told["metrics"]["delay_s"] if "metrics" in told else 20 for told in site.feedback]
    pairs = list(zip(site.answers, paid, strict=True))[20:]
    assert 0.87 <= mean(each.prediction["low"] <= cost <= each.prediction["high"] for each, cost in pairs) <= 0.94
    error = mean(each.prediction["cost"] for each, _ in pairs) / mean(paid[20:]) - 1
    assert abs(error) < (0.25 if law == "uniform" else 0.15)  # delays that reach down to zero are far from lognormal


def test_a_changed_problem_keeps_what_was_learned_and_tries_the_newcomer():
    site = Site(problem(["local", "a"], knobs=SIZES))
    site.play(100, detector)
    before = site.learner.status()["targets"]["a"]
    site.learner.change_problem(problem(["b", "a"], knobs={"size": {"levels": [1, 2, 3, 4, 6]}}))
    assert site.learner.status()["targets"]["a"]["tasks"] == before["tasks"]
    chosen = site.play(40, detector)
    assert 1 <= chosen["b"] <= 6
    assert site.knob("size", 40).count(1) >= 35


def test_what_is_learned_is_told_in_the_callers_names():
    site = Site(problem(failure_cost=2))
    site.play(400, lambda site, at, knobs: {"outcome": "error"} if site.random.random() < 0.1 else site.usual(at))
    learned = site.learner.status()["targets"]["a"]
    assert learned["expected_delay_s"] == pytest.approx(1, rel=0.2)  # with one task in flight
    assert learned["failure_rate"] == pytest.approx(0.1, abs=0.05)
    assert learned["tasks"] + learned["in_flight"] == site.targets(400).count("a")


def test_devices_words_and_numbers_that_come_and_go_leave_memory_flat(monkeypatch):
    for name in ("MOST_DEVICES", "MOST_WORDS", "_WORDS_SEEN_ONCE"):  # the same code, with less to fill
        monkeypatch.setattr(covariates, name, 50)
    monkeypatch.setattr(switching, "_MOST_DEVICES", 50)
    learner, held = Learner(problem(switch_cost=0.01, timeout_s=5)), []
    for n in range(1500):
        features = {"session": f"s{n // 2}", "once": f"w{n}", f"number-{n}": n}
        answer = learner.suggest({"time_s": n, "device": f"d{n}", "features": features})
        if n % 3:
            learner.observe(answer, **took(0.5))
        if n in (499, 1499):
            held.append(held_bytes(learner))
    assert held[1] < 1.03 * held[0]


def test_suggestions_that_are_never_observed_leave_memory_flat_and_a_late_answer_still_counts():
    learner, held = Learner(problem()), []
    first = learner.suggest({"time_s": 0})
    for n in range(1, 3001):
        learner.suggest({"time_s": n})
        if n in (1500, 3000):
            held.append(held_bytes(learner))
    assert held[1] < 1.03 * held[0]
    learner.observe(first, **took(0.25))
    assert learner.status()["targets"][first.decision["target"]]["tasks"] == 1


def test_the_papers_method_learns_a_choice_and_keeps_off_what_is_forbidden():
    knobs = SIZES | {"model": {"choices": ["x", "y", "z"]}}
    site = Site(problem("a", knobs=knobs, forbid=[{"knobs": {"size": 1, "model": "y"}}]), _thrifty("tvbo"), gap_s=99)
    site.play(40, lambda site, target, knobs: knobs["size"] * (1 if knobs["model"] == "y" else 4) * site.noise(0.02))
    settings = list(zip(site.knob("size", 40), site.knob("model", 40), strict=True))
    assert (1, "y") not in settings
    assert max(set(settings[20:]), key=settings[20:].count) == (2, "y")


def test_the_contextual_form_follows_the_size_and_needs_it():
    site = Site(problem("a", knobs={"x": {"min": 0, "max": 1}}), _thrifty("contextual-tvbo"))
    site.play(
        50,
        lambda site, target, knobs: 1 + (knobs["x"] - (site.context["size"] > 1)) ** 2,
        lambda site: {"size": site.random.choice([1, 100])},
    )
    assert mean(site.measured(last=20)) < 1.15  # any one setting takes 1.25
    with pytest.raises(InvalidInput, match=r"context\.size: is required"):
        site.learner.suggest()


def test_a_setting_that_always_fails_is_not_taken_for_an_outage():
    site = Site(problem("a", knobs={"batch": {"levels": [1, 2, 4, 8, 16, 32, 64]}}, failure_cost=5))
    site.play(400, lambda site, at, knobs: {"outcome": "error"} if knobs["batch"] > 16 else knobs["batch"] ** -0.4)
    assert sum(batch > 16 for batch in site.knob("batch", 200)) <= 4
    assert mean(site.measured(last=200)) < 0.5


def test_a_target_that_is_best_in_one_band_of_a_feature_is_used_there():
    def law(site, target, knobs):
        return site.noise() * (2 if target == "b" else 1 if 30 < site.context["features"]["hour"] < 60 else 4)

    late = []
    for seed in range(3):
        site = Site(problem("ab"), seed=seed)
        site.play(500, law, lambda site: {"features": {"hour": site.random.uniform(0, 100)}})
        late += site.measured(last=200)
    assert mean(late) < 1.85  # 1.7 at best, and 2 on b alone


def test_a_size_gets_bands_if_it_has_a_cliff_and_not_otherwise():
    for beyond, wanted in ((6, 1), (1, 0)):
        site = Site(problem("a"), gap_s=100)
        site.play(
            200,
            lambda site, at, knobs, beyond=beyond: (
                site.noise() * (size := site.context["size"]) * beyond ** (size > 1.5)
            ),
            lambda site: {"size": site.noise(0.8)},
        )
        assert len(site.learner._controller._beliefs.covariates.banded) == wanted


def test_one_good_answer_from_a_long_unused_target_is_followed_up():
    for seed in range(3):
        site = Site(problem("ab"), seed=seed)
        site.play(100, lambda site, at, knobs: site.noise() * (4 if at == "a" else 2))
        site.play(900, lambda site, at, knobs: site.noise() * (1 if at == "a" else 2))
        chosen = site.targets(900)
        assert chosen[chosen.index("a") :][:30].count("a") >= 25


def test_a_target_that_looked_worse_is_tried_where_it_may_be_better():
    def law(site, target, knobs):
        share = site.context["features"]["bytes"] / 1e7
        return site.noise() * (1 + 3 * share if target == "a" else 4 - 3 * share)

    for seed in range(3):
        site = Site(problem("ab"), seed=seed)
        site.play(300, law, lambda site: {"features": {"bytes": site.random.uniform(0, 1e7)}})
        assert mean(site.measured(last=100)) < 2  # 1.75 at best, and 2.5 on either alone
