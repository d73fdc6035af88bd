"""Sweeps give what a plain run gives, wherever they run, and never serve a stale result."""

import os
import subprocess
import sys
from contextlib import contextmanager
from inspect import getfile

import numpy as np
import pytest

from mecbo import InvalidInput, Learner
from mecbo.hosting import controller_class
from mecbo.offloading import Space
from mecbo_api.server import Service
from mecbo_sim import Peer, load_scenario, play
from mecbo_sim._report.page import write_page
from mecbo_sim._runs.contenders import Controller
from mecbo_sim._runs.jobs import Job, trial
from mecbo_sim._runs.sweep import Sweep
from mecbo_sim._worlds.offloading.physics import Physics
from support.server import free_port

SCENARIO = load_scenario("battery", {"slots": 12})
ENTRIES = {name: (SCENARIO, name) for name in ("mab", "informed")}
SEEDS = range(3)


def write_log(folder, level):
    folder.mkdir(parents=True, exist_ok=True)
    rows = "".join(f"2020-01-01 10:00:{second:02},{level}\n" for second in range(20))
    (folder / "log.csv").write_text(f"Timestamp,RSRP\n{rows}")
    return {"data.traces": folder}


def assert_as_played_alone(runs):
    for name in ENTRIES:
        assert [run.seed for run in runs[name]] == list(SEEDS)
        for run in runs[name]:
            for key, values in play(SCENARIO, name, run.seed).figures.items():
                if key != "seconds":
                    np.testing.assert_array_equal(run.figures[key], values)


def test_several_processes_give_what_one_does(tmp_path):
    assert_as_played_alone(Sweep(tmp_path, jobs=2).play(ENTRIES, SEEDS))


def test_a_real_cluster_gives_the_same_and_refuses_a_worker_with_other_data(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    write_log(tmp_path / "logs", -90)
    write_log(tmp_path / "worker" / "logs", -100)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster, Client(cluster) as client:
        sweep = Sweep(tmp_path / "runs", scheduler=cluster.scheduler_address)
        assert_as_played_alone(sweep.play(ENTRIES, SEEDS))
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

        monkeypatch.chdir(tmp_path)
        client.run(os.chdir, tmp_path / "worker")
        with pytest.raises(InvalidInput, match="a worker's code, libraries or data files differ"):
            sweep.play({"rule": (load_scenario("drive", {"slots": 3, "data.traces": "logs"}), "all-local")}, [0])
    assert len(list((tmp_path / "runs").rglob("*.npz"))) == 6


def test_a_scheduler_that_is_not_there_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("mecbo_sim._runs.sweep.CONNECT_S", 0.2)
    with pytest.raises(InvalidInput, match="no Dask scheduler answers"):
        Sweep(tmp_path, scheduler=f"tcp://127.0.0.1:{free_port()}").play(ENTRIES, SEEDS)


def test_an_interrupted_sweep_resumes_and_a_damaged_result_is_redone(tmp_path):
    @contextmanager
    def interrupt_after_four(label, total):
        done = []

        def advance():
            done.append(1)
            if len(done) == 4:
                raise KeyboardInterrupt

        assert total == 6
        yield advance

    with pytest.raises(KeyboardInterrupt):
        Sweep(tmp_path, progress=interrupt_after_four).play(ENTRIES, SEEDS)
    damaged = next(tmp_path.rglob("*.npz"))
    damaged.write_bytes(damaged.read_bytes()[:200])
    resumed = Sweep(tmp_path)
    assert_as_played_alone(resumed.play(ENTRIES, SEEDS))
    assert (len(resumed.reused), len(resumed.computed)) == (3, 3)

    fresh = Sweep(tmp_path, fresh=True)
    fresh.play(ENTRIES, SEEDS)
    assert (len(fresh.reused), len(fresh.computed)) == (0, 6)


def test_settings_and_data_are_in_the_key_but_names_and_places_are_not(tmp_path):
    def key(settings=None, options=None, seed=0, name="mab"):
        scenario = load_scenario("battery", settings)
        return Job(trial, scenario, Controller(name, {"kind": "mab", **(options or {})}), seed).key()

    keys = [key(), key(seed=1), key(options={"levels": 3}), key({"radio.rician_factor": 5}), key({"slots": 7})]
    keys += [key(write_log(tmp_path / "a", -90)), key(write_log(tmp_path / "a", -100))]
    assert len(set(keys)) == len(keys)
    assert key({"name": "other"}, name="other") == keys[0]
    assert key(write_log(tmp_path / "b", -90)) == keys[-2]


def test_a_closure_is_refused_since_its_values_would_not_be_in_the_key():
    with pytest.raises(TypeError, match="define it in a module"):
        Job(trial, SCENARIO, Peer("mine", lambda problem, seed: None), 0)


def test_the_code_that_a_run_can_reach_is_in_its_key_and_no_other():
    files = set(map(str, Job(trial, SCENARIO, Controller("", {"kind": "mab"}), 0).code.files))
    assert files >= set(map(getfile, [controller_class("offloading", "mab"), Physics, Learner, Space]))
    assert not files & set(map(getfile, [controller_class("offloading", "tvbo"), write_page, Service]))


PROGRAM = """
import pathlib, sys
from mecbo_sim._runs.jobs import Job
from mecbo_sim._runs.sweep import Sweep
import model
sweep = Sweep(pathlib.Path("runs"))
print(sweep.run([Job(model.answer, sys.argv[1:])])[0]["value"], len(sweep.reused), sweep.not_kept)
"""
MODEL = """
import pathlib
def answer(edits):
    from constants import VALUE
    for text in edits:
        pathlib.Path("constants.py").write_text(text)
    return {"value": VALUE}
"""


def test_an_edit_voids_a_result_unless_only_comments_changed(tmp_path):
    def sweep(constants, *edits):
        (tmp_path / "constants.py").write_text(constants)
        command = [sys.executable, "-B", "-c", PROGRAM, *edits]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout.split()

    (tmp_path / "model.py").write_text(MODEL)
    assert sweep("VALUE = 1") == ["1", "0", "0"]
    assert sweep('"""Constants."""\nVALUE = 1  # one') == ["1", "1", "0"]
    # A new value is worked out anew. As the file is edited meanwhile, the result is not kept.
    assert sweep("VALUE = 2", "VALUE = 3") == ["2", "0", "1"]
