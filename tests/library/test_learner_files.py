"""A learner shared by threads, and saved to a file."""

import copy
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from mecbo import InvalidInput, Learner
from mecbo._core.state import decode_state, encode_state
from mecbo.hosting import KINDS

TASKS = {"kind": "tasks", "targets": ["a", "b", "c"]}


def play(learner, kind, slots, waiting):
    """Answers come back three slots late."""
    example, decisions = KINDS[kind].examples, []
    for _ in range(slots):
        waiting.append(learner.suggest(example["context"]))
        decisions.append((waiting[-1].slot, waiting[-1].decision))
        if len(waiting) > 3:
            learner.observe(waiting.pop(0), **example["feedback"])
    return decisions


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_learner_goes_on_as_the_saved_one_would(kind, tmp_path):
    problem, file = KINDS[kind].examples["problem"], tmp_path / "learner"
    unbroken = play(Learner(problem, seed=4), kind, 30, [])
    learner, waiting = Learner(problem, seed=4), []
    first = play(learner, kind, 12, waiting)
    learner.save(file)
    assert first + play(Learner.load(file), kind, 18, waiting) == unbroken
    assert list(tmp_path.iterdir()) == [file]


def test_an_open_answer_is_checked_against_the_problem_of_its_day(tmp_path):
    learner = Learner(TASKS, "round-robin")
    answer = learner.suggest()
    learner.change_problem(TASKS | {"targets": ["b"], "cost": {"energy_j": 1}})
    learner.save(tmp_path / "learner")
    loaded = Learner.load(tmp_path / "learner")
    with pytest.raises(InvalidInput, match="delay_s"):
        loaded.observe(answer, metrics={"energy_j": 1})
    loaded.observe(answer, metrics={"delay_s": 1})
    assert loaded.suggest().decision["target"] == "b"


def test_a_loaded_learner_refuses_a_strangers_answer(tmp_path):
    learner = Learner(TASKS, "round-robin")
    held = learner.suggest({"size": 1})
    learner.save(tmp_path / "learner")
    stranger = Learner(TASKS, "round-robin").suggest({"size": 2})
    assert stranger.slot == held.slot
    with pytest.raises(InvalidInput, match="another learner"):
        Learner.load(tmp_path / "learner").observe(stranger, metrics={"delay_s": 1})


def test_a_copy_is_a_learner_of_its_own():
    learner = Learner(TASKS, "round-robin")
    learner.suggest()
    twin = copy.deepcopy(learner)
    assert [each.suggest().decision["target"] for each in (twin, twin, learner)] == ["b", "c", "b"]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: data[: len(data) // 2], "damaged"),
        (lambda data: data[:100] + bytes([data[100] ^ 1]) + data[101:], "damaged"),
        (lambda data: b"", "not a file that Learner.save wrote"),
        (lambda data: encode_state({"other": 1}), "not a file that Learner.save wrote"),
        (lambda data: encode_state(decode_state(data) | {"mecbo_learner_format": 99}), "later release"),
    ],
)
def test_a_bad_file_is_refused_by_name(spoil, cause, tmp_path):
    file = tmp_path / "camera.mecbo"
    Learner(TASKS, "random").save(file)
    file.write_bytes(spoil(file.read_bytes()))
    with pytest.raises(InvalidInput, match=f"camera.mecbo: .*{cause}"):
        Learner.load(file)


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    learner, file = Learner(TASKS, "random"), tmp_path / "learner"
    learner.save(file)
    learner.suggest()

    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(OSError, match=r"No space.*learner"):
        learner.save(file)
    assert Learner.load(file).suggest().slot == 0
    assert list(tmp_path.iterdir()) == [file]


def test_threads_get_a_slot_each_and_never_pass_a_capacity():
    learner = Learner({"kind": "tasks", "targets": [{"id": "a", "capacity": 2}, "b"]})

    def work(_):
        answer = learner.suggest()
        in_flight = learner.status()["targets"]["a"]["in_flight"]
        learner.observe(answer, metrics={"delay_s": 0.1 if answer.decision["target"] == "a" else 1})
        return answer.slot, in_flight

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            slots, in_flight = zip(*pool.map(work, range(400)), strict=True)
    finally:
        sys.setswitchinterval(interval)
    assert sorted(slots) == list(range(400))
    assert max(in_flight) <= 2
    assert [each["in_flight"] for each in learner.status()["targets"].values()] == [0, 0]
