"""`mecbo-sim reproduce` and `mecbo-sim bench`, on tiny sizes. No test here depends on how long anything takes."""

import asyncio
import csv
import math
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import psycopg
import pytest
from typer.testing import CliRunner

from mecbo import InvalidInput
from mecbo_sim import load_scenario, play
from mecbo_sim._cli import app
from mecbo_sim._runs.contenders import Controller
from mecbo_sim._studies.bench.faults import Redeployed, WildCost
from mecbo_sim._studies.bench.servers import empty_server
from mecbo_sim._studies.bench.traffic import Workload, drive
from support.public_data import PUBLIC, needs_public_data


class Report:
    def __init__(self, out, line, *more):
        words = [*line.split(), *map(str, more), "--jobs", "1", "--out", str(out)]
        self.said = CliRunner().invoke(app, words, catch_exceptions=False).output
        self.folder = Path(self.said.rpartition("Data:")[2].strip())

    def rows(self, name, **where):
        with (self.folder / f"{name}.csv").open(encoding="utf-8") as file:
            return [row for row in csv.DictReader(file) if where.items() <= row.items()]


def test_every_figure_of_the_bo_paper_is_drawn_and_its_claims_follow_from_plain_runs(tmp_path):
    report = Report(tmp_path, "reproduce time-varying-bo --quick --seeds 2 --slots 4")
    page = (report.folder / "report.html").read_text(encoding="utf-8")
    for figure in range(2, 9):
        assert f"<figcaption>Figure {figure}:" in page
        assert report.rows(f"time-varying-bo-figure-{figure}")
        assert report.rows("claims", where=f"Figure {figure}", runs="2")
    assert "Positions are generated" in page
    assert "cut short at 4 slots" in page
    assert {row["line"] for row in report.rows("time-varying-bo-figure-4")} >= {"structured-tvbo", "all-local", "bco"}

    def regret(settings):
        scenario = load_scenario("paper-fig4", {"slots": 4})
        pairs = [(play(scenario, settings, seed), play(scenario, "clairvoyant", seed)) for seed in (0, 1)]
        return np.mean([run.figures["cost"] - best.figures["realised_cost"] for run, best in pairs])

    exp3 = {"horizon": 200, "cost_scale": 1.0}
    expected = 100 * (1 - regret({"kind": "tvbo", "rho": 0.048, **exp3}) / regret({"kind": "mab", **exp3}))
    [claim] = report.rows("claims", where="Figure 4", expected="8.51 %")
    assert float(claim["measured"]) == pytest.approx(expected)
    tuned = [row["Setting"].partition(",")[0] for row in report.rows("time-varying-bo-tuning")]
    assert {name: tuned.count(name) for name in tuned} == dict.fromkeys(
        ["tvbo", "contextual-tvbo", "bo", "mab", "bco"], 4
    )


@needs_public_data
def test_real_sites_are_used_where_they_apply_and_reported_apart(tmp_path):
    sites, users = PUBLIC / "melbourne/site-optus-melbCBD.csv", PUBLIC / "melbourne/users-melbcbd-generated.csv"
    files = "--sites", sites, "--users", users
    assert "at real sites" in Report(tmp_path, "reproduce time-varying-bo --figure 8 --seeds 1 --slots 2", *files).said
    race = Report(tmp_path, "bench race --scenario melbourne --scenario battery --controller mab --slots 5", *files)
    assert [row["Scenario"] for row in race.rows("race-real-data")] == ["melbourne"]
    assert [row["Scenario"] for row in race.rows("race-shipped-scenarios")] == ["battery"]


def test_the_race_scores_as_a_plain_run_does_and_a_second_one_reuses_it(tmp_path):
    line = "bench race --slots 12 --seeds 2 --seed 5 --scenario stadium --set devices.count=51"
    line += " --controller default --controller tvbo --controller optuna-tpe"
    report = Report(tmp_path, line)
    assert "tvbo sits out stadium" in report.said
    scenario = load_scenario("stadium", {"slots": 12, "devices.count": 51})
    [row] = report.rows("race-runs", contender="structured-tvbo", seed="6")
    assert float(row["excess_percent"]) == pytest.approx(play(scenario, None, 6).excess(play(scenario, "informed", 6)))
    assert "optuna-tpe" in report.rows("claims")[0]["statement"]
    assert "0 worked out, 8 reused" in Report(tmp_path, line).said


def test_the_gp_peers_join_a_short_race_unless_the_contenders_are_named(tmp_path):
    report = Report(tmp_path, "bench race --scenario deadlines --slots 3 --seeds 1")
    assert "botorch" not in report.rows("race-other-cost-laws")[0]
    assert {"botorch", "optuna-gp-drift", "tvbo"} <= report.rows("race-first-3-slots-other-cost-laws")[0].keys()


def test_every_fault_is_measured_beside_a_target(tmp_path):
    claims = Report(tmp_path, "bench faults --seeds 1 --slots 10").rows("claims")
    assert len(claims) == 18
    assert all(math.isfinite(float(row["measured"])) and row["verdict"] in ("met", "missed") for row in claims)


def test_a_wild_cost_and_a_redeployment_begin_in_their_slot():
    scenario = load_scenario("battery", {"slots": 40, "changes": [{"slot": 10, "join": ["d5"]}]})
    bco = Controller("bco", {"kind": "bco"})
    plain = play(scenario, bco).figures["cost"]
    for contender, first in ((WildCost("wild", bco, 20), 21), (Redeployed("fresh", bco), 10)):
        assert np.flatnonzero(play(scenario, contender).figures["cost"] != plain)[0] == first


def test_speed_gives_every_figure(tmp_path):
    claims = Report(tmp_path, "bench speed --quick --slots 3").rows("claims")
    assert len(claims) == 9
    assert all(float(row["measured"]) > 0 for row in claims)
    assert 1.5 < float(claims[-1]["measured"]) < 100  # the memory of ten times the devices


def test_the_load_test_runs_on_both_stores_and_leaves_nothing_behind(tmp_path, postgres_url):
    report = Report(tmp_path, "bench load --quick --slots 4 --postgres", postgres_url)
    rows = report.rows("load-throughput")
    assert len({(row["Store"], row["Server"], row["Deployments"]) for row in rows}) == 8
    assert all(0 < float(row["p50 (ms)"]) <= float(row["p99 (ms)"]) for row in rows)
    assert len(report.rows("load-loading")) == 2
    with psycopg.connect(postgres_url) as connection:
        own = (
            "SELECT nspname FROM pg_namespace WHERE nspname LIKE 'mecbo%' UNION SELECT relname FROM pg_stat_user_tables"
        )
        assert connection.execute(own).fetchall() == []


def test_the_client_counts_only_slots_that_were_stored(sqlite_url, server, http, deployment_id):
    workload = Workload()
    with pytest.raises(ConnectionError, match="/suggest failed under load: 404"):
        asyncio.run(drive(server.url, [deployment_id], workload, 7, 600))
    http.post("/deployments", json={"id": deployment_id, "problem": workload.problem})
    assert len(asyncio.run(drive(server.url, [deployment_id], workload, 7, 600)).slot_s) == 7
    assert http.get(f"/deployments/{deployment_id}").json()["observations"] == 7
    with empty_server(sqlite_url) as url:
        asyncio.run(drive(url, ["a", "b", "c"], workload, 7, 600))
    with closing(sqlite3.connect(sqlite_url.removeprefix("sqlite:///"))) as connection:
        assert connection.execute("SELECT count(*) FROM calls").fetchone() == (14,)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reproduce tvbo", "paper: must be one of time-varying-bo"),
        ("bench racing", "section: must be one of race"),
        ("bench race --scenario battery --controller optuna", "The peers are optuna-tpe"),
        ("bench race --scenario battery --controller mab:level=3", "controller.level: is not a known field"),
        ("bench race --scenario battery --set devices.cout=3", "--set devices.cout"),
        ("bench race --sites .", "--sites and --users must be given together"),
        ("bench load --postgres sqlite:///mine.db", "--postgres: must be postgresql://"),
        ("reproduce time-varying-bo --controller nobody", "--controller: must be one of"),
    ],
)
def test_bad_input_is_refused_before_any_run(tmp_path, line, message):
    with pytest.raises(InvalidInput) as error:
        Report(tmp_path, line)
    assert message in str(error.value)
    assert not list(tmp_path.iterdir())


def test_the_ablation_sets_each_part_against_the_whole_on_the_same_worlds(tmp_path):
    report = Report(tmp_path, "tune ablation --family textbook --seeds 1 --slots 12")
    rise = {row["Without"]: float(row["All worlds"].lstrip("'")) for row in report.rows("ablation-ablation")}
    assert rise["Thompson sampling"] != 0
    assert rise["The regime alike"] != 0
    assert rise["Second chances"] == 0  # none is due so early


def test_the_tuner_scores_each_family_for_the_default_and_a_peer(tmp_path):
    line = "tune tasks --family queues --family faults --controller default --controller tuned-ewma"
    rows = Report(tmp_path, line, "--seeds", 1, "--slots", 40).rows("tasks-left-out")
    assert [row["Family"] for row in rows] == ["queues", "faults", "Median", "99th percentile"]
    assert rows[0]["default"] != rows[0]["tuned-ewma"]
