"""The ask/tell loop, with a controller that records what it is shown."""

import gc
import math

import numpy as np
import pytest

from mecbo import InvalidInput, Learner
from mecbo.hosting import PENDING_WINDOW
from support.toy_cell import decisions, peek, problem, random_log

CELL = problem()


@pytest.fixture
def learner():
    return Learner(CELL, "random")


@pytest.fixture
def seen(learner, monkeypatch):
    """The observations that reach the controller."""
    observations = []
    monkeypatch.setattr(learner._controller, "observe", observations.append)
    return observations


@pytest.fixture
def pending(learner, monkeypatch):
    """The pending slots that the controller was last shown."""
    slots, suggest = [], learner._controller.suggest

    def spy(slot, context, waiting, rng):
        slots[:] = [each.slot for each in waiting]
        return suggest(slot, context, waiting, rng)

    monkeypatch.setattr(learner._controller, "suggest", spy)
    return slots


def test_slots_count_up_and_may_skip_ahead(learner):
    assert [learner.suggest(slot=slot).slot for slot in (None, None, 7, None)] == [0, 1, 7, 8]


@pytest.mark.parametrize("slot", [0, -1, 2**53, 1.5, True, "3"])
def test_a_bad_slot_is_refused_and_uses_none(learner, slot):
    learner.suggest()
    with pytest.raises(InvalidInput, match=r"^slot: "):
        learner.suggest(slot=slot)
    assert learner.suggest().slot == 1


def test_no_slot_follows_the_last(learner):
    learner.suggest(slot=2**53 - 1)
    with pytest.raises(InvalidInput, match=r"^slot: "):
        learner.suggest()


def test_a_decision_depends_on_the_seed_and_the_slot():
    first, again, other = (decisions(peek(Learner(CELL, "random", seed=seed), CELL, 20)) for seed in (1, 1, 2))
    assert first == again != other
    assert Learner(CELL, "random", seed=1).suggest(slot=19).decision == first[19]


@pytest.mark.parametrize(
    ("arguments", "field"),
    [
        ({"controller": "tbvo"}, "controller.kind"),
        ({"controller": {"kind": "random", "rho": 0.1}}, "controller.rho"),
        ({"controller": 3}, "controller"),
        ({"seed": -1}, "seed"),
        ({"problem": {"kind": "ofloading"}}, "problem.kind"),
        ({"problem": []}, "problem"),
    ],
)
def test_bad_arguments_are_named(arguments, field):
    with pytest.raises(InvalidInput) as refusal:
        Learner(**{"problem": CELL, "controller": "random"} | arguments)
    assert refusal.value.field == field


def test_each_observation_carries_its_own_slot_context_and_decision(learner, seen):
    answers = [learner.suggest({"devices": {"a": {"bits": bits}}}) for bits in range(5)]
    for answer in reversed(answers):
        learner.observe(answer, cost=answer.slot)
    assert [each.slot for each in seen] == [4, 3, 2, 1, 0]
    for each in seen:
        assert each.context["devices"]["a"]["bits"] == each.feedback["cost"] == each.slot
        assert each.decision == answers[each.slot].decision


def test_applied_overrides_only_the_parts_given(learner, seen):
    answer = learner.suggest()
    learner.observe(answer, cost=1, applied={"a": {"power_w": 7}})
    assert seen[0].suggested == answer.decision
    assert seen[0].decision == answer.decision | {"a": answer.decision["a"] | {"power_w": 7}}


def test_editing_an_answer_does_not_rewrite_what_was_suggested(learner, seen):
    answer = learner.suggest()
    answer.decision["a"]["power_w"] = 99
    learner.observe(answer, cost=1)
    assert seen[0].decision["a"]["power_w"] == 0.5


def test_numpy_values_and_tuples_are_taken(learner, seen):
    answer = learner.suggest({"unavailable": ("far",), "devices": {"a": {"bits": np.int64(3)}}}, slot=np.int32(2))
    learner.observe(answer, cost=np.float32(1.5))
    assert (seen[0].slot, seen[0].feedback) == (2, {"cost": 1.5})


@pytest.mark.parametrize("cost", [math.nan, math.inf, -math.inf, 10**999, 1e101, None, True, "1.2", [1]], ids=type)
def test_a_bad_cost_leaves_the_suggestion_open(learner, seen, cost):
    answer = learner.suggest()
    with pytest.raises(InvalidInput, match=r"^cost: "):
        learner.observe(answer, cost=cost)
    learner.observe(answer, cost=0)
    assert len(seen) == 1


def test_the_same_feedback_counts_once_and_other_feedback_is_refused(learner, seen):
    answer = learner.suggest()
    learner.observe(answer, cost=1)
    learner.observe(answer, cost=1.0)
    for other in ({"cost": 2}, {"failed": True}):
        with pytest.raises(InvalidInput, match="already observed"):
            learner.observe(answer, **other)
    assert len(seen) == 1


def test_failed_closes_a_suggestion_and_teaches_nothing(learner, seen, pending):
    lost, _ = learner.suggest(), learner.suggest()
    with pytest.raises(InvalidInput, match=r"^failed: .*cost"):
        learner.observe(lost, failed=True, cost=1)
    learner.observe(lost, failed=True)
    learner.suggest()
    assert (seen, pending) == ([], [1])


def test_another_learners_answer_is_refused(learner):
    mine, theirs = learner.suggest(), Learner(CELL, "random").suggest()
    assert mine.slot == theirs.slot
    with pytest.raises(InvalidInput, match="another learner"):
        learner.observe(theirs, cost=1)


def test_10_000_unanswered_suggestions_are_not_kept(learner, seen, pending):
    first = learner.suggest()
    for _ in range(10_000):
        learner.suggest()
    gc.collect()
    assert pending == list(range(10_000 - PENDING_WINDOW, 10_000))
    assert len(learner._issued) == PENDING_WINDOW + 1
    learner.observe(first, cost=1)
    assert seen[0].slot == 0


def test_feedback_is_checked_against_the_problem_of_its_suggestion(learner, seen):
    answer = learner.suggest()
    learner.change_problem(problem("b", "c"))
    with pytest.raises(InvalidInput, match="no device 'c'"):
        learner.observe(answer, cost=1, devices={"c": {"cost": 1}})
    learner.observe(answer, cost=1, devices={"a": {"cost": 1}})
    assert (seen[0].decision.keys(), learner.suggest().decision.keys()) == ({"a", "b"}, {"b", "c"})


def test_a_refused_change_changes_nothing(learner):
    convex = {"kind": "convex", "lower": [0], "upper": [1], "constraints": 1}
    for bad, field in ((convex, "problem.kind"), (problem("c", "c"), "problem.devices")):
        with pytest.raises(InvalidInput) as refusal:
            learner.change_problem(bad)
        assert refusal.value.field == field
    assert learner.suggest().decision.keys() == {"a", "b"}


def test_a_log_ends_before_the_next_slot_and_is_learned_once(learner, seen):
    learner.suggest()
    assert [learner.learn_log(random_log(slots)) for slots in (3, 3, 4)] == [3, 0, 1]
    assert [(each.slot, each.memo) for each in seen] == [(-2, None), (-1, None), (0, None), (0, None)]


def test_a_log_with_a_bad_row_teaches_nothing(learner, seen):
    with pytest.raises(InvalidInput, match="nowhere"):
        learner.learn_log(random_log(3) + b"\n3,a,nowhere,1,1,1,1,1")
    assert seen == []
