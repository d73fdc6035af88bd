"""Savings and alerts in `/metrics`, and the Prometheus rules on them."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from mecbo_api._deployments import standing
from mecbo_api._deployments.service import Service
from mecbo_api._store.database import Database
from mecbo_api._store.opening import open_database
from support.growth import update
from support.server import free_port, unavailable

RULES = Path(__file__).parents[2] / "docker" / "alerts.yml"
TASKS = {"kind": "tasks", "targets": ["near", "far"], "failure_cost": 5}
HOLDOUT = {"baseline": {"target": "near"}, "share": 0.5, "block": 5}


def promtool(*arguments, given=None):
    if not shutil.which("promtool"):
        unavailable("promtool is not on PATH")
    done = subprocess.run(["promtool", *arguments], input=given, capture_output=True, check=False)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()


def send(service, id, tasks, delays):
    """A target that has no delay refuses its tasks."""
    for _ in range(tasks):
        answer = service.suggest(id, {"time_s": service.get(id)["next_slot"]})
        delay = delays.get(answer["decision"]["target"])
        feedback = {"metrics": {"delay_s": delay + answer["slot"] % 3 / 100}} if delay else {"outcome": "error"}
        service.observe(id, answer["suggestion"], **feedback)


def scraped(text, name):
    samples = (each for family in text_string_to_metric_families(text) for each in family.samples)
    return {tuple(sorted(each.labels.values())): each.value for each in samples if each.name == name}


def test_the_rules_pass_promtool():
    promtool("check", "rules", RULES)
    promtool("test", "rules", Path(__file__).with_name("alerts_test.yml"))


def test_every_alert_that_a_rule_names_is_raised_by_its_cause(db_url):
    with Service(open_database(db_url)) as service:
        service.create("quiet", TASKS, "round-robin")
        send(service, "quiet", 2, {"near": 1, "far": 1})
        service.create("slow", TASKS | {"budgets": [{"id": "fast", "metric": "delay_s", "at_most": 0.5}]})
        send(service, "slow", 40, {"near": 1, "far": 1})
        service.create("torn", TASKS)
        send(service, "torn", 20, {})
        service.create("bold", TASKS | {"guardrail": {"baseline": {"target": "near"}, "max_regression": 0.5}})
        send(service, "bold", 40, {"near": 1, "far": 500})
        service.create("mute", TASKS, "round-robin")
        service.suggest("mute")
        update(service.database, "mute", created_at=1.0, suggested_at=2.0)
        alerts = scraped(standing.exposition(service.database).decode(), "mecbo_alert")
    expected = {("budget", "slow"), ("failing", "torn"), ("bold", "guardrail"), ("mute", "silent")}
    assert expected <= alerts.keys()
    assert not any("quiet" in labels for labels in alerts)
    assert set(re.findall(r'code="(\w+)"', RULES.read_text())) == {"budget", "failing", "guardrail", "silent"}


def test_a_saving_is_exported_while_it_is_measured(db_url):
    with Service(open_database(db_url)) as service:

        def savings():
            return scraped(standing.exposition(service.database).decode(), "mecbo_saving_ratio")

        service.create("cell", TASKS | {"holdout": HOLDOUT}, "round-robin")
        send(service, "cell", 10, {"near": 1, "far": 3})
        assert savings() == {}
        send(service, "cell", 90, {"near": 1, "far": 3})
        service.control("cell", "drain", target="far")
        told = service.get("cell")["learned"]["holdout"]
        assert told["saving"] == pytest.approx(-1, abs=0.1)
        bounds = {"estimate": "saving", "low": "low", "high": "high"}
        assert savings() == {("cell", bound): told[key] for bound, key in bounds.items()}
        promtool("check", "metrics", given=standing.exposition(service.database))
        service.change_problem("cell", TASKS)
        assert savings() == {}


def test_a_scrape_is_answered_while_the_store_is_away():
    text = standing.exposition(Database.at(f"postgresql://127.0.0.1:{free_port()}/none")).decode()
    assert scraped(text, "mecbo_store_up") == {(): 0}
    assert "mecbo_store_errors_total" in text
