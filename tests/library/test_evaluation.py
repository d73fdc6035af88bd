"""Estimates from logs, on worlds simple enough that the answer can be worked out by hand."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from mecbo import InvalidInput, evaluate
from mecbo_api._cli import app

DELAYS = {"near": 0.1, "far": 0.3}
TASKS = {"kind": "tasks", "targets": list(DELAYS), "failure_cost": 2}


def task_log(targets, *, gap_s=10.0, lost=0.0, title="delay_s"):
    """Tasks go to these targets in turn, and have 10 % of noise. `near` loses a share of its own."""
    rng, rows = np.random.default_rng(0), [f"time,target,outcome,{title}"]
    for number in range(240):
        target = targets[number % len(targets)]
        outcome = "error" if target == "near" and rng.random() < lost else "ok"
        rows.append(f"{number * gap_s},{target},{outcome},{DELAYS[target] * rng.uniform(0.83, 1.17)}")
    return "\n".join(rows).encode()


ONE_ZOOM = b"zoom," + task_log(["near", "far"]).replace(b"\n", b"\n1,")


def test_the_default_is_estimated_to_find_the_cheaper_target():
    estimate = evaluate(TASKS, task_log(["near", "far", "far"]))
    assert estimate["logged_cost"] == pytest.approx(0.7 / 3, rel=0.02)
    assert estimate["low"] < estimate["cost"] < estimate["high"]
    assert estimate["cost"] == pytest.approx(0.105, rel=0.07)
    assert estimate["saving"]["saving"] == pytest.approx(1 - estimate["cost"] / estimate["logged_cost"])


def test_a_rule_s_known_cost_is_in_the_interval_with_failures_counted():
    estimate = evaluate(TASKS, task_log(["near", "near", "far"], lost=0.25), "round-robin")
    assert estimate["low"] < (0.75 * 0.1 + 0.25 * 2 + 0.3) / 2 < estimate["high"] < 2 * estimate["low"]
    assert estimate == evaluate(TASKS, task_log(["near", "near", "far"], lost=0.25), "round-robin")


@pytest.mark.parametrize("workers", [2, 100])
def test_a_load_beyond_the_log_widens_the_interval_to_hold_a_queue_or_none(workers):
    """A task takes 1 s on `near`, or longer beyond its workers. The log's bursts put 2 there, and round-robin's 4."""

    def delays(bursts):
        for burst in bursts:
            for place, target in enumerate(burst):
                yield target, 1 if target == "far" else max(burst[: place + 1].count("near") / workers, 1)

    logged = delays([["near"] * 2 + ["far"] * 6] * 20)
    rows = [f"{number // 8 * 100 + number % 8 / 100},{target},{delay}" for number, (target, delay) in enumerate(logged)]
    estimate = evaluate(TASKS, "\n".join(["time,target,delay_s", *rows]).encode(), "round-robin")
    assert estimate["low"] < np.mean([delay for _, delay in delays([["near", "far"] * 4])]) < estimate["high"] < 2


def test_slots_are_corrected_for_the_load_that_the_controller_makes():
    """A station's cost is its load. Random choices meet 1.5 there on average, and the log mostly 2."""
    rng, rows = np.random.default_rng(0), ["slot,device,target,power_w,cpu_hz,cost"]
    for slot in range(200):
        targets = rng.choice(["local", "north"], 2, p=[0.2, 0.8]).tolist()
        for device, target in zip("ab", targets, strict=True):
            rows.append(f"{slot},{device},{target},1,1,{targets.count(target) if target == 'north' else 3}")
    fixed = {"power_w": {"min": 1, "max": 1}, "cpu_hz": {"min": 1, "max": 1}}
    problem = {"kind": "offloading", "stations": ["north"], "devices": [{"id": name, **fixed} for name in "ab"]}
    estimate = evaluate(problem, "\n".join(rows).encode(), "random")
    assert estimate["cost"] == pytest.approx(3 + 1.5, rel=0.02)


@pytest.mark.parametrize(
    ("problem", "log", "reason"),
    [
        (TASKS, task_log(["near"]), "'far' was never tried"),
        (TASKS, task_log(["near"] * 59 + ["far"]), "'far' has only 4 tasks"),
        (TASKS, b"\n".join(task_log(["near", "far"]).split(b"\n")[:61]), "has 60 tasks, and 100 are needed"),
        (TASKS | {"knobs": {"zoom": {"levels": [1, 2, 4]}}}, ONE_ZOOM, "the knob 'zoom' only at 1"),
        # One at a time on each target, so the log cannot say what sending them all to `near` would do.
        (TASKS, task_log(["near", "far", "far", "far", "far"], gap_s=0.03), "tasks there at once only at 1"),
    ],
    ids=["untried", "rare", "short", "knob", "load"],
)
def test_a_log_that_cannot_support_a_figure_gets_none(problem, log, reason):
    estimate = evaluate(problem, log)
    assert [estimate[key] for key in ("supported", "cost", "low", "high", "saving")] == [False, *[None] * 4]
    assert reason in " ".join(estimate["reasons"])


def test_other_kinds_are_refused():
    with pytest.raises(InvalidInput, match="must be offloading or tasks"):
        evaluate({"kind": "convex", "lower": [0], "upper": [1], "constraints": 1}, b"")


def test_the_command(tmp_path):
    def run(log, *options):
        (tmp_path / "log.csv").write_bytes(log)
        (tmp_path / "problem.json").write_text(json.dumps({"problem": TASKS, "controller": {"kind": "round-robin"}}))
        return CliRunner().invoke(app, ["evaluate", f"{tmp_path}/log.csv", f"{tmp_path}/problem.json", *options])

    renamed = task_log(["near", "near", "far"], title="took").replace(b"far", b"10.0.0.5")
    done = run(renamed, "--column", "delay_s=took", "--alias", "far=10.0.0.5")
    assert (done.exit_code, "'took' as " in done.stderr) == (0, True)
    assert "round-robin would have cost 0.2" in done.stdout
    assert "% more (95% interval of the saving: -" in done.stdout
    refused = run(task_log(["near"]), "--json")
    assert (refused.exit_code, json.loads(refused.stdout)["reasons"]) == (3, ["'far' was never tried."])
