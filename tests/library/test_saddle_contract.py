"""What every registered saddle-point learner must do, beyond what `check_controller` asks of any controller."""

import json
from functools import cache

import numpy as np
import pytest

from mecbo import InvalidInput, Learner
from mecbo.hosting import controller_class
from mecbo.saddle._kinds import SADDLE_KINDS
from mecbo.testing import check_controller
from mecbo.validation import LAST_SLOT
from support.boxes import CONSENSUS, CONVEX, Quadratic, ball
from support.flows import SEES_FIRST, sites

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Routed:
    def __init__(self, controller):
        self.controller, self.world = controller, sites(400, period=6)
        self.problem = self.world.problem()
        self.sees_first = controller in SEES_FIRST

    def changed(self):
        """Without node n4 and its links, with a new node, in another order, and with a lower limit."""
        links = [link for link in self.problem["links"] if "n4" not in (link["from"], link["to"])]
        links = [{"id": "fresh", "from": "new", "to": None, "max": 9}, *links[:0:-1], links[0] | {"max": 3}]
        return {"kind": "routing", "nodes": ["new", "n3", "n2", "n1", "n0"], "links": links}

    def told(self, problem, slot, factor=1.0):
        told = self.world.told(slot % 400)
        costs = {link["id"]: told["costs"].get(link["id"], {"linear": 2.0}) for link in problem["links"]}
        return {
            "costs": {name: {term: value * factor for term, value in cost.items()} for name, cost in costs.items()},
            "arrivals": {node: told["arrivals"].get(node, 1.0) for node in problem["nodes"]},
        }

    def context(self, problem, slot, factor=1.0):
        return self.told(problem, slot, factor) if self.sees_first else None

    def feedback(self, problem, answer, factor=1.0):
        return {} if self.sees_first else self.told(problem, answer.slot, factor)

    def numbers(self, problem, decision):
        assert decision.keys() == {link["id"] for link in problem["links"]}
        assert all(0 <= decision[link["id"]] <= link["max"] for link in problem["links"])
        return np.array(list(decision.values())) / 50

    def extreme_problem(self, draw):
        return self.problem | {"links": [link | {"max": draw() or 1.0} for link in self.problem["links"]]}

    def extreme_slot(self, problem, draw, rng):
        links, nodes = self.world.links, self.world.nodes
        told = {
            "costs": {name: {"quadratic": draw(), "linear": draw(signed=True)} for name in links},
            "arrivals": {name: draw() for name in nodes},
        }
        context = {"limits": {name: draw() for name in links[:3]}} | (told if self.sees_first else {})
        if rng.random() < 0.4:
            told = {"cost": 1.0, "gradient": {name: draw(signed=True) for name in links}, "arrivals": told["arrivals"]}
        extras = {"backlog": {nodes[0]: draw()}, "applied": {links[0]: draw()}} if rng.random() < 0.3 else {}
        return context, told | extras


class Boxed:
    def __init__(self, kind, controller):
        self.controller = controller
        self.world = CONVEX["disc"] if kind == "convex" else CONSENSUS["path"]
        self.problem = self.world.problem()

    def changed(self):
        """With another dimension, another constraint, tighter bounds, and other agents."""
        problem = self.problem | {"lower": [-5, 0, 1], "upper": [0.5, 5, 2], "constraints": 2}
        graph = {"agents": ["new", "a2", "a1", "a0"], "edges": [["a1", "a0"], ["new", "a0"], ["a1", "a2"]]}
        return problem | graph if "agents" in problem else problem

    def context(self, problem, slot, factor=1.0):
        return None

    def feedback(self, problem, answer, factor=1.0):
        if problem is self.problem:
            return self.world.feedback(answer.decision, factor)

        def measure(x):
            (cost, gradient, _), (load, slope, _) = Quadratic(1.0, 2).at(x), ball(2).at(x)
            return {"cost": cost, "gradient": gradient, "constraints": [load, -1.0], "jacobian": [slope, 0 * slope]}

        if "agents" not in problem:
            return measure(np.array(answer.decision["x"]))
        return {"agents": {name: measure(np.array(point["x"])) for name, point in answer.decision.items()}}

    def numbers(self, problem, decision):
        points = [decision[name] for name in problem["agents"]] if "agents" in problem else [decision]
        x = np.array([point["x"] for point in points])
        assert ((x >= problem["lower"]) & (x <= problem["upper"])).all()
        return x.ravel() / 2

    def extreme_problem(self, draw):
        lower, upper = np.sort([[draw(signed=True) for _ in range(2)] for _ in range(2)], axis=0).tolist()
        graph = {"proximity": draw()} if "agents" in self.problem else {}
        return self.problem | {"lower": lower, "upper": upper} | graph

    def extreme_slot(self, problem, draw, rng):
        def vector():
            return [draw(signed=True), draw(signed=True)]

        def measure():
            derivatives = {"gradient": vector(), "jacobian": [vector()], "curvature": [[draw(), draw()]]}
            return {"cost": draw(signed=True), "constraints": [draw(signed=True)]} | derivatives

        overridden = rng.random() < 0.3
        if "agents" not in problem:
            return None, measure() | ({"applied": {"x": vector()}} if overridden else {})
        agents = {name: measure() for name in problem["agents"][int(rng.integers(3)) :]}
        return None, {"agents": agents} | ({"applied": {"a1": {"x": vector()}}} if overridden else {})


@cache
def make_case(kind, controller):
    return Routed(controller) if kind == "routing" else Boxed(kind, controller)


@pytest.fixture(params=[(kind.name, name) for kind in SADDLE_KINDS for name in kind.controllers], ids="/".join)
def case(request):
    return make_case(*request.param)


def start(case):
    return Learner(case.problem, case.controller)


def play(case, learner, slots, problem=None, factors=None, always=1.0):
    problem, path = problem or case.problem, []
    for _ in range(slots):
        factor = (factors or {}).get(learner._next_slot, always)
        answer = learner.suggest(case.context(problem, learner._next_slot, factor))
        path.append(case.numbers(problem, answer.decision))
        learner.observe(answer, **case.feedback(problem, answer, factor))
    return np.array(path)


@cache
def usual_path(case):
    return play(case, start(case), 120)


def ask(case, learner, count):
    return [learner.suggest(case.context(case.problem, learner._next_slot)) for _ in range(count)]


def saved(learner):
    return json.dumps(learner._controller.save(), default=lambda array: [array.shape, array.tobytes().hex()])


def reports(learner):
    """Fails on NaN and infinity."""
    controller = learner._controller
    return json.dumps([controller.status(), controller.gauges(), controller.alerts()], allow_nan=False)


def test_it_keeps_the_contract_on_a_larger_problem(case):
    check_controller(
        controller_class(case.problem["kind"], case.controller),
        problem=case.problem,
        context=lambda slot: case.context(case.problem, slot) or {},
        feedback=lambda suggestion: case.feedback(case.problem, suggestion),
    )


def test_it_reports_before_and_after_learning(case):
    learner = start(case)
    before = reports(learner)
    play(case, learner, 5)
    assert reports(learner) != before
    assert {"backlog", "multipliers"} <= learner.status().keys()
    assert learner._controller.gauges().keys() - {"disagreement"} == {"backlog", "violation", "multiplier"}
    assert learner._controller.alerts() == []


def test_a_saved_state_is_not_changed_by_later_slots(case):
    learner = start(case)
    play(case, learner, 6)
    state = learner._controller.save()
    before = repr(state)
    play(case, learner, 6)
    assert repr(state) == before


@pytest.mark.parametrize("factor", [1e9, 1e-12])
def test_the_unit_of_money_changes_nothing(case, factor):
    assert play(case, start(case), 40, always=factor) == pytest.approx(usual_path(case)[:40], abs=1e-4)


@pytest.mark.parametrize("factor", [0.0, 1e6])
def test_a_strange_first_cost_is_forgotten(case, factor):
    path = play(case, start(case), 120, factors={0: factor})
    assert path[-24:].mean(axis=0) == pytest.approx(usual_path(case)[-24:].mean(axis=0), abs=0.1)


def test_one_wild_cost_is_forgotten_within_twenty_slots(case):
    path = play(case, start(case), 112, factors={80: 1e6})
    assert path[100:].mean(axis=0) == pytest.approx(usual_path(case)[100:112].mean(axis=0), abs=0.05)


def test_feedback_in_reverse_adds_up_to_the_same_backlog(case):
    statuses = []
    for order in (1, -1):
        learner = start(case)
        play(case, learner, 10)
        for answer in ask(case, learner, 5)[::order]:
            learner.observe(answer, **case.feedback(case.problem, answer))
        statuses.append(learner._controller.gauges()["backlog"])
    assert statuses[1] == pytest.approx(statuses[0], rel=1e-12)


def test_a_very_late_observation_is_taken_and_the_state_stays_small(case):
    learner = start(case)
    play(case, learner, 5)
    first, *_ = ask(case, learner, 100)
    play(case, learner, 70)
    learner.observe(first, **case.feedback(case.problem, first))
    play(case, learner, 2)
    assert len(learner._controller.save().get("ledger", {}).get("open", ())) <= 64
    reports(learner)


def test_slots_may_jump_to_the_last(case):
    learner = start(case)
    play(case, learner, 30)
    for slot in (1_000, 2**40, LAST_SLOT - 20):
        answer = learner.suggest(case.context(case.problem, slot), slot=slot)
        learner.observe(answer, **case.feedback(case.problem, answer))
        path = play(case, learner, 20)
    assert np.abs(path).sum() > 0
    reports(learner)


def test_a_changed_problem_takes_feedback_that_names_parts_that_are_gone(case):
    learner = start(case)
    play(case, learner, 20)
    answers = ask(case, learner, 3)
    learner.change_problem(changed := case.changed())
    play(case, learner, 2, changed)
    for answer in answers:
        learner.observe(answer, **case.feedback(case.problem, answer))
    play(case, learner, 20, changed)
    assert "n4" not in reports(learner) and "a3" not in reports(learner)


def test_a_change_of_order_keeps_everything_by_name(case):
    learner, untouched = start(case), start(case)
    for each in (learner, untouched):
        play(case, each, 40)
    lists = {
        field: case.problem[field][::-1] for field in ("nodes", "links", "agents", "edges") if field in case.problem
    }
    learner.change_problem(case.problem | lists)
    after, before = (ask(case, each, 1)[0].decision for each in (learner, untouched))
    after = {name: after[name] for name in before}
    assert case.numbers(case.problem, after) == pytest.approx(case.numbers(case.problem, before), abs=1e-6)


def explicit_steps(case, draw):
    fields = Learner(case.problem, case.controller)._controller.options_type.model_fields
    steps = ("primal_step", "dual_step", "learning_step", "offset", "regularisation", "bias", "initial_multiplier")
    return {name: draw() or 1.0 for name in steps if name in fields}


@pytest.mark.parametrize("seed", range(4))
def test_numbers_at_the_limits_give_finite_decisions_in_range(case, seed):
    rng = np.random.default_rng(seed)

    def draw(signed=False):
        sizes = [0.0, 1e-100, 1.0, 1e100] if seed % 3 else [0.0, 1e-100, 1e100, 1e100]
        return float(rng.choice(sizes) * (rng.choice([-1, 1]) if signed else 1))

    problem = case.extreme_problem(draw)
    learner = Learner(problem, {"kind": case.controller} | (explicit_steps(case, draw) if seed % 2 else {}))
    for _ in range(25):
        context, feedback = case.extreme_slot(problem, draw, rng)
        answer = learner.suggest(context)
        case.numbers(problem, answer.decision)
        json.dumps(answer._ticket.suggestion.memo, allow_nan=False)
        if rng.random() < 0.8:
            learner.observe(answer, **feedback)
        reports(learner)


def test_refused_feedback_changes_nothing_and_leaves_the_suggestion_open(case):
    learner = start(case)
    play(case, learner, 3)
    (answer,) = ask(case, learner, 1)
    before, feedback = saved(learner), case.feedback(case.problem, answer)
    for cost in (float("nan"), float("inf"), None, True, "1"):
        bad = {"agents": {"a0": feedback["agents"]["a0"] | {"cost": cost}}} if "agents" in feedback else {"cost": cost}
        with pytest.raises(InvalidInput, match="cost"):
            learner.observe(answer, **(feedback | bad))
    assert saved(learner) == before
    learner.observe(answer, **feedback)
    assert saved(learner) != before
