"""The peers of tasks learn, and the commands show them beside the default."""

import csv
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from mecbo_sim import load_scenario, play
from mecbo_sim._cli import app
from mecbo_sim._studies.task_peers import TASK_PEERS, task_peer
from mecbo_sim._studies.tune.search import main_effects
from support.public_data import PUBLIC, needs_public_data


def command(out, line, *more):
    return CliRunner().invoke(app, [*line.split(), *map(str, more), "--out", str(out)], catch_exceptions=False).output


def rows(said, name):
    with Path(said.rpartition("Data:")[2].strip(), f"{name}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", TASK_PEERS)
def test_each_peer_learns_to_keep_off_a_slow_server(name):
    servers = [{"id": f"s{work_s}", "workers": 8, "work_s": work_s} for work_s in (1.0, 0.1, 0.9)]
    scenario = load_scenario("unlike-servers", {"targets": servers, "workload.rate_per_s": 2, "slots": 500})
    settings = {"kind": name} | ({"trials": 15, "tasks_per_trial": 10} if name == "optuna-tpe" else {})
    assert play(scenario, task_peer(name, settings)).figures["cost"][-200:].mean() < 0.3


@needs_public_data
def test_a_run_on_measured_data_shows_the_default_beside_its_peers(tmp_path):
    said = command(tmp_path, "run seattle --slots 30 --round-trips", PUBLIC / "seattle/rtt.npz")
    assert all(name in said for name in ("thompson", "least-outstanding", "peak-ewma", *TASK_PEERS))
    assert "are generated" not in said


def test_a_peer_may_be_named_and_one_that_cannot_play_is_left_out_only_if_it_was_not(tmp_path):
    guarded = "run cameras --slots 10 --set guardrail.max_regression=0.1"
    assert "tuned-ewma" not in command(tmp_path, guarded)
    assert "thompson" not in command(tmp_path, "run cameras --slots 10 --controller tuned-ewma:step=0.2")
    with pytest.raises(Exception, match="a peer takes no guardrail"):
        command(tmp_path, guarded, "--controller", "tuned-ewma")


def test_the_bench_scores_as_a_plain_run_does(tmp_path):
    said = command(tmp_path, "bench tasks --scenario edge-ai --scenario dashcams --slots 25 --seeds 1 --jobs 1")
    table = {row["Decided by"]: float(row["Excess (%)"]) for row in rows(said, "tasks-dashcams")}
    scenario = load_scenario("dashcams", {"slots": 25})
    assert table["thompson"] == pytest.approx(play(scenario).excess(play(scenario, "informed")), abs=0.06)
    assert table.keys() > {*TASK_PEERS, "round-robin"}
    assert {row["Decided by"] for row in rows(said, "tasks-edge-ai")} & TASK_PEERS.keys() == {"optuna-tpe"}


def test_the_speed_bench_gives_every_figure(tmp_path):
    claims = rows(command(tmp_path, "bench task-speed --slots 4 --jobs 1"), "claims")
    assert len(claims) == 6
    assert all(float(row["measured"]) > 0 for row in claims)


def test_tuning_scores_each_family_left_out_and_resumes(tmp_path):
    line = "tune tasks --family queues --family replicas --controller default --controller tuned-ewma --seeds 1"
    first, second = (command(tmp_path, line, "--slots", 30, "--jobs", 1) for _ in range(2))
    assert [row["Family"] for row in rows(first, "tasks-left-out")][:2] == ["queues", "replicas"]
    assert rows(first, "tasks-left-out") == rows(second, "tasks-left-out")
    assert " 0 worked out" in second


def test_main_effects_find_the_best_levels_whatever_each_world_costs():
    rng, grid = np.random.default_rng(0), {"a": (1, 2, 3), "b": (1, 2)}
    levels = rng.integers([3, 2], size=(60, 3, 2))
    losses = (
        rng.normal(0, 100, (60, 1)) + np.array([2, 0, 3])[levels[..., 0]] - levels[..., 1] + rng.normal(0, 1, (60, 3))
    )
    assert [int(effect.argmin()) for effect in main_effects(grid, levels, losses)] == [1, 1]
