"""The routing, convex and consensus kinds refuse what does not fit, and name the field."""

import re

import pytest

from mecbo import InvalidInput, Learner, Suggestion
from mecbo.hosting import read_problem
from mecbo.saddle._kinds import CONSENSUS, CONVEX, ROUTING, SADDLE_KINDS
from mecbo.validation import parse

UP, SERVE = ROUTING.examples["problem"]["links"]
COSTS = ROUTING.examples["feedback"]["costs"]
MEASURED = CONSENSUS.examples["feedback"]["agents"]["r1"]


def refused(message):
    return pytest.raises(InvalidInput, match=re.escape(message))


@pytest.mark.parametrize(
    ("kind", "cost"), list(zip(SADDLE_KINDS, [0.4 * 48.2**2 + 0.1 * 47.9**2 + 31 * 47.9, 3.1, 0.4], strict=True))
)
def test_the_examples_make_a_round_trip_and_have_a_cost(kind, cost):
    problem = read_problem(kind.examples["problem"])
    assert read_problem(problem.model_dump(mode="json")) == problem
    decision = parse(problem.decision_type, kind.examples["decision"])
    suggestion = Suggestion(0, problem.read_context(kind.examples["context"]), decision)
    assert problem.cost(problem.read_feedback(kind.examples["feedback"], suggestion)) == pytest.approx(cost)


def test_the_cost_is_that_of_the_applied_flows_at_the_contexts_prices():
    problem = read_problem(ROUTING.examples["problem"])
    suggestion = Suggestion(0, {"costs": COSTS}, {"up": 10.0, "serve": 10.0})
    assert problem.cost(problem.read_feedback({"applied": {"serve": 0}}, suggestion)) == pytest.approx(40)


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        (ROUTING, {"nodes": []}, "problem.nodes"),
        (ROUTING, {"nodes": ["a", "dc", "a"]}, "problem.nodes: 'a' is repeated"),
        (ROUTING, {"nodes": [str(n) for n in range(5001)]}, "problem.nodes"),
        (ROUTING, {"links": [UP, UP]}, "problem.links: 'up' is repeated"),
        (ROUTING, {"links": [UP | {"to": "x"}]}, "problem.links[0].to: there is no node 'x'"),
        (ROUTING, {"links": [UP, SERVE | {"from": "x"}]}, "problem.links[1].from: there is no node 'x'"),
        (ROUTING, {"links": [UP | {"to": "a"}]}, "problem.links[0].to: must differ"),
        (ROUTING, {"links": [UP | {"max": 0}]}, "problem.links[0].max: must be above zero"),
        (ROUTING, {"links": [UP | {"source": "a"}]}, "problem.links[0].source: is not a known field"),
        (CONVEX, {"lower": [0, 6]}, "problem.lower[1]: must be at most upper (5), not 6"),
        (CONVEX, {"upper": [5]}, "problem.upper: must have one number per dimension (2), not 1"),
        (CONVEX, {"constraints": -1}, "problem.constraints"),
        (CONVEX, {"lower": [0] * 2000, "upper": [1] * 2000, "constraints": 600}, "at most 150000 numbers"),
        (CONSENSUS, {"agents": ["r1", "r2", "r1"]}, "problem.agents: 'r1' is repeated"),
        (CONSENSUS, {"edges": [["r1", "r9"]]}, "problem.edges[0]: there is no agent 'r9'"),
        (CONSENSUS, {"edges": [["r1", "r1"]]}, "problem.edges[0]: must join two agents"),
        (CONSENSUS, {"edges": [["r1", "r2"], ["r2", "r1"]]}, "is repeated"),
        (CONSENSUS, {"proximity": -1}, "problem.proximity"),
    ],
)
def test_bad_definitions(kind, change, message):
    with refused(message):
        Learner(kind.examples["problem"] | change)


@pytest.mark.parametrize(
    ("kind", "feedback", "message"),
    [
        (ROUTING, {"arrivals": {"a": 1}}, "costs: is required"),
        (ROUTING, {"cost": 1}, "gradient: is required with cost"),
        (ROUTING, {"gradient": {"up": 1, "serve": 1}}, "cost: is required with gradient"),
        (ROUTING, {"cost": 1, "gradient": {"up": 1}}, "gradient.serve: is required"),
        (ROUTING, {"costs": COSTS, "cost": 1, "gradient": {"up": 1, "serve": 1}}, "gradient: stands in place"),
        (ROUTING, {"costs": {"up": {}}}, "costs.serve: is required"),
        (ROUTING, {"costs": COSTS | {"x": {}}}, "costs: there is no link 'x'"),
        (ROUTING, {"costs": COSTS | {"up": {"quadratic": -1}}}, "costs.up.quadratic: must be at least 0"),
        (ROUTING, {"costs": COSTS, "arrivals": {"up": 1}}, "arrivals: there is no node 'up'"),
        (ROUTING, {"costs": COSTS, "arrivals": {"a": -1}}, "arrivals.a: must be at least 0"),
        (ROUTING, {"costs": COSTS, "backlog": {"x": 1}}, "backlog: there is no node 'x'"),
        (ROUTING, {"costs": COSTS, "applied": {"a": 1}}, "applied: there is no link 'a'"),
        (CONVEX, CONVEX.examples["feedback"] | {"gradient": [1]}, "gradient: must have one number per dimension"),
        (CONVEX, CONVEX.examples["feedback"] | {"constraints": []}, "constraints: must have one entry per constraint"),
        (CONVEX, CONVEX.examples["feedback"] | {"jacobian": [[1]]}, "jacobian[0]: must have one number"),
        (CONVEX, CONVEX.examples["feedback"] | {"curvature": [[1, -1]]}, "curvature[0][1]: must be at least 0"),
        (CONVEX, CONVEX.examples["feedback"] | {"applied": {"x": [1]}}, "applied.x: must have one number"),
        (CONVEX, {"cost": 1, "gradient": [1, 1]}, "constraints: is required"),
        (CONSENSUS, {"agents": {}}, "agents"),
        (CONSENSUS, {"agents": {"r9": MEASURED}}, "agents: there is no agent 'r9'"),
        (CONSENSUS, {"agents": {"r1": MEASURED | {"gradient": []}}}, "agents.r1.gradient"),
        (CONSENSUS, {"agents": {"r1": MEASURED}, "applied": {"r2": {"x": []}}}, "applied.r2.x"),
    ],
)
def test_bad_feedback(kind, feedback, message):
    learner = Learner(kind.examples["problem"])
    with refused(message):
        learner.observe(learner.suggest(), **feedback)


@pytest.mark.parametrize(
    ("controller", "context", "message"),
    [
        ("auto", {"limits": {"x": 1}}, "context.limits: there is no link 'x'"),
        ("auto", {"limits": {"up": -1}}, "context.limits.up: must be at least 0"),
        ("la-sdg", {}, "context.costs: is required"),
        ("sdg", {"costs": COSTS}, "context.arrivals: is required"),
        ("heavy-ball", {"costs": {"up": {}}, "arrivals": {}}, "context.costs.serve: is required"),
    ],
)
def test_bad_context(controller, context, message):
    with refused(message):
        Learner(ROUTING.examples["problem"], controller).suggest(context)


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        ({"kind": "mosp", "primal_step": 0}, "controller.primal_step: must be above zero"),
        ({"kind": "taosp", "regularisation": 1}, "controller.dual_step: is required with regularisation"),
        ({"kind": "sdg", "initial_multiplier": 1}, "controller.dual_step: is required with initial_multiplier"),
        ({"kind": "la-sdg", "dual_step": 1, "initial_multiplier": 1}, "controller.learning_step: is required"),
        ({"kind": "heavy-ball", "momentum": 1}, "controller.momentum: must be below 1"),
    ],
)
def test_bad_options(controller, message):
    with refused(message):
        Learner(ROUTING.examples["problem"], controller)
