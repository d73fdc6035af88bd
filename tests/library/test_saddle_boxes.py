"""How the convex and consensus learners do untuned, against CVXPY's optima."""

from dataclasses import replace

import numpy as np
import pytest

from mecbo import Learner
from support.boxes import CONSENSUS, CONVEX, Box, Quadratic, ball

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

DISTRIBUTED = "distributed-saddle-point"
BOXES = CONVEX | CONSENSUS
EVERY = [(name, kind) for name in CONVEX for kind in ("taosp", "mosp")] + [(name, DISTRIBUTED) for name in CONSENSUS]
one_of_each = pytest.mark.parametrize(
    ("name", "controller"), [("disc", "taosp"), ("disc", "mosp"), ("path", DISTRIBUTED)]
)


@pytest.mark.parametrize(("name", "controller"), EVERY)
def test_untuned_it_reaches_the_optimum(name, controller):
    path, learner = BOXES[name].play(controller, 320, curvature=False)
    assert np.abs(path[-20:] - BOXES[name].optimum()).max() < 0.02
    assert not learner.status()["overloaded"]


@one_of_each
def test_units_change_nothing(name, controller):
    usual, scaled = (box.play(controller, 40)[0] for box in (BOXES[name], BOXES[name].in_units(1e6, 1e-4, 1e3)))
    assert scaled == pytest.approx(usual, abs=1e-6)


@one_of_each
def test_it_converges_with_late_shuffled_lost_and_noisy_feedback(name, controller):
    path, _ = BOXES[name].play(controller, 700, delay=5, loss=0.2, noise=0.3)
    assert np.abs(path[-100:] - BOXES[name].optimum()).max() < 0.1


@one_of_each
def test_a_step_starts_from_what_was_applied(name, controller):
    box = BOXES[name]
    learner = Learner(box.problem(), {"kind": controller, "primal_step": 1e-9})
    answer, point = learner.suggest(), {"x": [7.0, -2.0]}
    applied = point if box.edges is None else {"a0": point}
    learner.observe(answer, **box.feedback(answer.decision | applied), applied=applied)
    assert box.points(learner.suggest().decision)[0] == pytest.approx([5, -2])


@one_of_each
def test_a_pinned_coordinate_stays_and_the_rest_converge(name, controller):
    box = replace(BOXES[name], lower=[-5, 0.3], upper=[5, 0.3])
    path, _ = box.play(controller, 300)
    assert (path[..., 1] == 0.3).all()
    assert path[-1] == pytest.approx(box.optimum(), abs=0.02)


@pytest.mark.parametrize("controller", ["taosp", "mosp"])
def test_with_no_constraints_an_optimum_on_a_bound_is_met_exactly(controller):
    path, _ = Box([0.1, 0.1], [0.7, 0.3], [Quadratic(slope=np.array([1, -2]))], [[]]).play(controller, 40)
    assert path[-1].tolist() == [[0.1, 0.3]]


@pytest.mark.parametrize(
    ("box", "controller"),
    [
        (Box([0, 0], [5, 5], [Quadratic(1.0)], [[ball(1, [1, 1]), ball(1, [4, 4])]]), "taosp"),
        (Box([0, 0], [5, 5], [Quadratic(1.0)], [[ball(1, [7, 7])]]), {"kind": "mosp", "dual_step": 100}),
        (Box([-5], [5], [Quadratic(1.0)] * 2, [[ball(1, 3)], [ball(1, -3)]], [(0, 1)], 1.0), DISTRIBUTED),
    ],
)
def test_constraints_that_cannot_be_met_raise_an_alert_and_bounded_multipliers(box, controller):
    _, learner = box.play(controller, 400)
    assert [alert.code for alert in learner._controller.alerts()] == ["overload"]
    assert learner._controller.gauges()["multiplier"] < 1e4


@pytest.mark.parametrize("options", [{}, {"primal_step": 0.05, "dual_step": 0.05}])
def test_news_travels_one_edge_a_slot_at_most(options):
    size, controller = 9, {"kind": DISTRIBUTED} | options
    costs = [Quadratic(1.0, (-1) ** i * 3) for i in range(size)]
    box = Box([-5], [5], costs, [[ball(2)]] * size, [(i, i + 1) for i in range(size - 1)], 0.01)
    other = replace(box, costs=[Quadratic(50.0, -4), *costs[1:]])
    differs = (box.play(controller, 40)[0] != other.play(controller, 40)[0])[..., 0]
    assert differs[-1, 2]
    assert not any(differs[slot, slot:].any() for slot in range(size))


def test_a_proximity_of_zero_brings_near_agreement():
    box = replace(CONSENSUS["pair"], proximity=0.0)
    path, learner = box.play(DISTRIBUTED, 500)
    assert path[-1] == pytest.approx(1, abs=0.05)
    gap = abs(path[-1, 0, 0] - path[-1, 1, 0])
    assert learner.status()["disagreement"] == pytest.approx({"a0": gap, "a1": gap}, abs=0.005)


def test_a_new_agent_starts_among_its_peers_and_the_others_stay():
    box = CONSENSUS["pair"]
    _, learner = box.play(DISTRIBUTED, 100)
    before, multipliers = learner.suggest().decision, learner.status()["multipliers"]
    learner.change_problem(box.problem() | {"agents": ["new", "a1", "a0"], "edges": [["a1", "a0"], ["new", "a1"]]})
    middle = (before["a0"]["x"][0] + before["a1"]["x"][0]) / 2
    assert learner.suggest().decision == before | {"new": {"x": [pytest.approx(middle)]}}
    assert learner.status()["multipliers"] == multipliers | {"new": [0]}
    assert [edge["multiplier"] > 0 for edge in learner.status()["edges"]] == [True, False]
