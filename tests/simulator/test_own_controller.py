"""The controller in the docs, as a package on the path, in the server and the simulator."""

import csv
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from mecbo_api import ApiError, Client
from mecbo_sim import load_scenario, play
from mecbo_sim._runs.contenders import Controller

PAGE = (Path(__file__).parents[2] / "docs" / "own-controller.md").read_text(encoding="utf-8")


@pytest.fixture
def package(tmp_path):
    """Laid out as pip installs it, beside an entry point that cannot be imported."""
    folder = tmp_path / "package"
    source, project = (re.search(rf"```{kind}\n(.*?)```", PAGE, re.S)[1] for kind in ("python", "toml"))
    points = tomllib.loads(project)["project"]["entry-points"]["mecbo.controllers"] | {"broken": "missing:Nothing"}
    (info := folder / "patient-0.1.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: patient\nVersion: 0.1\n")
    lines = [f"{name} = {target}" for name, target in points.items()]
    (info / "entry_points.txt").write_text("\n".join(["[mecbo.controllers]", *lines]))
    (folder / "patient.py").write_text(source)
    return folder


def race(package, out):
    """Its excess cost on seed 0, and how many runs were worked out."""
    command = [sys.executable, "-B", "-m", "mecbo_sim", "bench", "race", "--scenario", "battery", "--slots", "60"]
    command += ["--controller", "patient:exploration=0.05", "--controller", "mab", "--seeds", "1", "--jobs", "1"]
    environment = os.environ | {"PYTHONPATH": str(package)}
    said = subprocess.run([*command, "--out", out], env=environment, capture_output=True, text=True, check=True).stdout
    with Path(re.search(r"Data: +(.+)", said)[1], "race-runs.csv").open() as file:
        excess = {row["contender"]: float(row["excess_percent"]) for row in csv.DictReader(file)}
    return excess["patient:exploration=0.05"], int(re.search(r"(\d+) worked out", said)[1])


def test_it_decides_alike_in_a_server_and_in_the_race_and_an_edit_redoes_only_its_runs(package, tmp_path, start_server):
    excess, worked_out = race(package, tmp_path / "results")
    assert worked_out == 4

    scenario = load_scenario("battery", {"slots": 60})
    with Client(start_server(env={"PYTHONPATH": str(package)}).url) as client:
        served = Controller("patient", {"kind": "patient", "exploration": 0.05}, client)
        assert play(scenario, served).excess(play(scenario, "informed")) == pytest.approx(excess)
        with pytest.raises(ApiError, match=r"controller\.explore: is not a known field"):
            client.create("typo", scenario.world(0).problem, controller={"kind": "patient", "explore": 1})

    source = package / "patient.py"
    source.write_text(source.read_text().replace("cpu_hz.high", "cpu_hz.low"))
    edited, worked_out = race(package, tmp_path / "results")
    assert worked_out == 1
    assert edited != excess
