"""`mecbo-sim` as users run it."""

import csv
import os
import re
import signal
import subprocess
import sys
import threading
import weakref
from contextlib import contextmanager
from importlib.metadata import version

import httpx
import pytest

from mecbo_api import Client
from mecbo_sim import load_scenario, play
from mecbo_sim._cli import app, main
from mecbo_sim._runs.loop import Race
from support.server import free_port, wait_until


@pytest.fixture
def sim(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, and returns its exit code or message, and its output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MECBO_API_KEY", raising=False)

    def call(line):
        monkeypatch.setattr(sys, "argv", ["mecbo-sim", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, capsys.readouterr().out

    return call


@contextmanager
def started(line, folder):
    (scratch := folder / "tmp").mkdir()
    command, env = [sys.executable, "-m", "mecbo_sim", *line.split()], {**os.environ, "TMPDIR": str(scratch)}
    with subprocess.Popen(
        command, cwd=folder, env=env, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        watchdog = threading.Timer(300, child.kill)  # ends a wait for a line that never comes
        watchdog.start()
        try:
            yield child
        finally:
            watchdog.cancel()
            child.kill()


def read_until(child, text):
    seen = ""
    while text not in seen:
        line = child.stdout.readline()
        assert line, seen + child.stderr.read()
        seen += line
    return seen


def costs(folder, name):
    [path] = (folder / "mecbo-results").glob("*.csv")
    return [float(row["cost"]) for row in csv.DictReader(path.read_text().splitlines()) if row["decided_by"] == name]


def test_a_listed_scenario_can_be_copied_edited_and_run(sim, tmp_path):
    assert re.search(r"^battery +offloading +Five phones", sim("scenarios")[1], re.MULTILINE)
    (tmp_path / "mine.toml").write_text(sim("scenarios battery")[1].replace("slots = 400", "slots = 7"))
    code, shown = sim("run mine.toml --controller random --controller strongest-signal --seeds 2 --seed 3")
    assert code == 0
    assert re.findall(r"^(\S+) +[\d-]", shown, re.MULTILINE) == [
        *("random", "strongest-signal", "all-local", "informed", "clairvoyant")
    ]
    scenario = load_scenario("battery", {"slots": 7})
    assert costs(tmp_path, "random") == [
        cost for seed in (3, 4) for cost in play(scenario, "random", seed).figures["cost"]
    ]
    assert len(list(tmp_path.glob("mecbo-results/mine-*.html"))) == 1


def test_each_flag_sets_its_key(sim, tmp_path):
    flags = "--lost 0.2 --late 2 --shuffled --failed 0.1 --disobey 0.15 --idle 0.25 --unavailable 0.3 --join d4@5"
    flags += " --leave s1@9 --report cost,delay --timeout 3 --noise 0.05 --warm-start 4 --set devices.count=4"
    assert sim(f"run battery --controller mab --slots 30 {flags}")[0] == 0
    settings = {
        "slots": 30,
        "delivery": {"lost": 0.2, "late": 2, "shuffled": True, "failed": 0.1},
        "devices.disobey": 0.15,
        "devices.idle": 0.25,
        "devices.count": 4,
        "stations.unavailable": 0.3,
        "changes": [{"slot": 5, "join": ["d4"]}, {"slot": 9, "leave": ["s1"]}],
        "measurement": {"report": ["cost", "delay"], "timeout_s": 3, "noise": 0.05},
        "warm_start.slots": 4,
    }
    assert costs(tmp_path, "mab") == play(load_scenario("battery", settings), "mab").figures["cost"].tolist()


def test_a_budget_brings_the_constrained_reference(sim):
    code, shown = sim("run battery --controller informed --slots 10 --delay-budget -15% --energy-budget 5")
    assert code == 0
    assert re.search(r"^constrained +0\.0 ", shown, re.MULTILINE)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("batery", "'batery' is neither a file nor a shipped scenario. Did you mean 'battery'"),
        ("xyzzy", "They are .*battery,"),
        ("battery --controller structured-tvb0", "Did you mean 'structured-tvbo'"),
        ("battery --controller best", "--controller: must be one of .* The rules are all-local"),
        ("battery --controller random:speed=2", "controller.speed: is not a known field"),
        ("battery --controller random:speed", "--controller: expected KEY=VALUE"),
        ("battery --controller random --guardrail 0.05", "guardrail: this controller cannot honour"),
        ("battery --lost 20", "--lost: must be at most 1, not 20"),
        ("battery --set devices.cuont=3", "--set devices.cuont: is not a known field"),
        ("battery --prices x.csv", "--prices: does not apply to battery"),
        ("battery --join d5", "--join: expected NAME@SLOT"),
        ("battery --delay-budget soon", "--delay-budget: expected a mean"),
        ("battery --keep", "--keep: needs --url"),
        ("battery --pace nan", "--pace: must be from 0"),
        ("drive --traces nowhere", "nowhere"),
        (f"battery --out {__file__}/results", "--out: cannot write"),
        ("battery --url localhost", "url"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(sim, tmp_path, line, message):
    error, _ = sim(f"run {line}")
    assert re.fullmatch(f"mecbo-sim: .*{message}.*", error)
    assert not list(tmp_path.iterdir())


def test_a_server_that_is_away_is_named(sim):
    port = free_port()
    assert str(port) in sim(f"run battery --url http://127.0.0.1:{port}")[0]


def test_a_server_is_driven_with_its_key_and_left_as_asked(sim, start_server, monkeypatch):
    key = "a-key-for-this-test-only"
    url = start_server(env={"MECBO_API_KEY": key}).url
    line = f"run paper-fig4 --url {url} --slots 6 --controller random"
    assert "MECBO_API_KEY" in sim(line)[0]
    monkeypatch.setenv("MECBO_API_KEY", key)
    with Client(url) as client:
        assert sim(line)[0] == 0
        assert client.list()["items"] == []
        assert sim(f"{line} --controller mab --deployment cell")[0] == 0
        assert {each["id"]: each["observations"] for each in client.list()["items"]} == {
            "cell-random": 6,
            "cell-mab": 6,
        }


@pytest.mark.parametrize(("flags", "code"), [("--slots 3 --forever", 0), ("--slots 100000", 130)])
def test_a_run_plays_until_stopped_then_deletes_its_deployment(server, http, tmp_path, flags, code):
    with started(f"run paper-fig4 --url {server.url} --controller random --pace 0.01 {flags}", tmp_path) as child:
        path = "/deployments/" + re.search(r"Deployment: (\S+)", read_until(child, "Deployment: "))[1]
        wait_until(lambda: http.get(path).json().get("observations", 0) > 10)
        child.terminate()
        assert (child.wait(120), child.stderr.read()) == (code, "")
    assert http.get(path).status_code == 404


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(("slots", "code"), [(2, 0), (9, 130)], ids=["after the results", "before them"])
def test_a_sigterm_that_lands_in_a_finaliser_stops_the_run_after_that_slot(sim, server, monkeypatch, slots, code):
    begun = []

    def begin_slot(race):
        begun.append(race)
        assert len(begun) <= 4
        if len(begun) == 4:
            weakref.finalize(set(), signal.raise_signal, signal.SIGTERM)

    monkeypatch.setattr(Race, "_wait", begin_slot)
    assert sim(f"run paper-fig4 --url {server.url} --controller random --slots {slots} --forever")[0] == code
    assert len(begun) == 4


@pytest.mark.parametrize(
    ("stop", "moment", "code"), [(signal.SIGINT, "still playing", 0), (signal.SIGTERM, "Racing", 130)]
)
def test_the_demo_cleans_up_when_stopped(tmp_path, stop, moment, code):
    with started("demo --keep --slots 12", tmp_path) as child:
        shown = read_until(child, moment)
        url = re.match(r"Dashboard: (\S+)", shown)[1]
        if code == 0:
            assert re.search(r"(?ms)^tvbo +\d.*^all-local +\d.* won: it cost \d+\.\d % less than", shown)
            assert "held out for the rule peak-ewma. Too little data" in shown
            with httpx.Client(base_url=f"{url}deployments/", trust_env=False, timeout=120) as http:
                wait_until(lambda: http.get("demo-tvbo").json()["observations"] > 12)
                wait_until(lambda: http.get("demo-tasks").json()["observations"] > 120)
        child.send_signal(stop)
        assert (child.wait(120), child.stderr.read()) == (code, "")
    with pytest.raises(httpx.ConnectError):
        httpx.get(url, trust_env=False)
    assert not list((tmp_path / "tmp").glob("mecbo-*"))


def test_the_version(sim):
    assert sim("--version") == (0, f"mecbo-sim {version('mecbo')}\n")


@pytest.mark.parametrize("command", ["", *(each.callback.__name__ for each in app.registered_commands)])
def test_help_shows_none_of_pythons_types(sim, command):
    code, printed = sim(f"{command} --help")
    assert (code, "Options:" in printed) == (0, True)
    assert not re.findall(r"<(?:bool|str|int|float|list|path)\b", printed, re.IGNORECASE)


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "mecbo_sim", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--controller" in done.stdout
    assert not re.findall(r"\| +(torch|cvxpy|plotly|sqlalchemy|fastapi)$", done.stderr, re.MULTILINE)
