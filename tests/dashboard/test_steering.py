"""An operator's day in Chromium: reading the tasks page, opening a decision, and taking the wheel."""

import re
from collections import Counter
from datetime import datetime
from statistics import fmean

import numpy as np
import pytest
from playwright.sync_api import expect

from support.browser import assert_fits_a_phone, figure
from support.calls import offloading, play, whole_history

TARGETS = {"near": 0.1, "far": 0.3, "<b>odd</b>": 0.5}
PROBLEM = {
    "kind": "tasks",
    "targets": list(TARGETS),
    "knobs": {"size": {"levels": [1, 2, 4]}, "quality": {"min": 0.2, "max": 1}},
    "failure_cost": 2,
}
LIMITS = {
    "budgets": [{"id": "fast", "metric": "delay_s", "at_most": 0.4, "share": 0.8}],
    "holdout": {"baseline": "round-robin", "share": 0.25, "block": 10},
}


def send(service, id, count, *, refusing=None):
    """Returns the decisions."""
    decisions, start = [], service.get(id)["next_slot"]
    for slot in range(start, start + count):
        answer = service.suggest(id, {"time_s": slot, "device": "cam"})
        decisions.append(decision := answer["decision"])
        delay_s = TARGETS[decision["target"]] * (1 + slot * 7 % 10 / 20)
        feedback = {"outcome": "error"} if decision["target"] == refusing else {"metrics": {"delay_s": delay_s}}
        service.observe(id, answer["suggestion"], **feedback)
    return decisions


def rows_of(region):
    """A table's cells, by the row's name and then the column's."""
    headings, *rows = region.locator("tr").evaluate_all(
        "(rows) => rows.map((r) => [...r.cells].map((c) => c.innerText))"
    )
    return {row[0].strip().split("\n")[0]: dict(zip(headings, row, strict=True)) for row in rows}


def shown(value):
    return pytest.approx(value, rel=0.006)


def share(value):
    return pytest.approx(value, abs=0.0051)


def delays(items):
    return [
        each["feedback"]["metrics"]["delay_s"] for each in items if each["status"] == "observed" and not failed(each)
    ]


def percentile(items, rank):
    return np.percentile(delays(items), rank, method="inverted_cdf")


def failed(item):
    return (item["feedback"] or {}).get("outcome") == "error"


def target(item):
    return item["decision"]["target"]


@pytest.fixture(scope="module")
def busy(service):
    """The deployment and its history, with a spell of failures and two tasks in flight."""
    service.create("steer-busy", PROBLEM | LIMITS)
    send(service, "steer-busy", 100)
    send(service, "steer-busy", 40, refusing="near")
    send(service, "steer-busy", 98)
    for _ in range(2):
        service.suggest("steer-busy", {"time_s": 238})
    return service.get("steer-busy"), whole_history(service, "steer-busy")


def test_every_figure_of_the_tasks_page_is_the_history_s(tab, busy):
    (deployment, history), page = busy, tab.open("/deployments/steer-busy")
    answered = history[:-2]
    tiles = dict(zip(*(page.locator(f".tile {part}").all_inner_texts() for part in ("dt", ".value")), strict=True))
    assert {label: figure(text) for label, text in tiles.items()} == {
        "Tasks": 240,
        "Mean cost": shown(fmean(each["cost"] for each in answered)),
        "Delay p95": shown(percentile(history, 95)),
        "Failed": share(fmean(map(failed, history))),
        "Explored": share(fmean("explored" in each for each in history)),
    }
    rows = rows_of(tab.card("Targets"))
    assert list(rows) == list(TARGETS)
    for name, row in rows.items():
        own = [each for each in history if target(each) == name]
        assert figure(row["Share"]) == share(len(own) / 240)
        assert figure(row["Failed"]) == share(fmean(map(failed, own)))
        assert figure(row["In flight now"]) == sum(each["status"] == "open" for each in own)
        assert [figure(row[f"Delay p{n}"]) for n in (50, 95, 99)] == [shown(percentile(own, n)) for n in (50, 95, 99)]

    def by_period(reading, items=history):
        return pytest.approx([reading(items[start : start + 10]) for start in range(0, len(items), 10)])

    def percent_that(holds, items=history):
        return by_period(lambda period: 100 * fmean(map(holds, period)), items)

    assert tab.traces("Traffic")["far"]["y"] == percent_that(lambda each: target(each) == "far")
    assert [(name, bar["y"]) for name, bar in tab.traces("Failures").items()] == [("near", percent_that(failed))]
    assert tab.traces("Delay")["p95"]["y"] == by_period(lambda period: 1000 * percentile(period, 95))
    assert tab.traces("Delay")["Median"]["y"] == by_period(lambda period: 1000 * percentile(period, 50))
    assert tab.traces("Knob: size")["2"]["y"] == percent_that(lambda each: each["decision"]["knobs"]["size"] == 2)
    qualities = [each["decision"]["knobs"]["quality"] for each in history]
    assert tab.traces("Knob: quality")["Mean"]["y"] == by_period(fmean, qualities)
    kept = [each["cost"] <= 0.4 for each in answered]
    assert tab.traces("Budget: fast")["Within the limit (%)"]["y"] == percent_that(bool, kept)
    assert [figure(text) for text in tab.card("Budget: fast").locator("dd").all_inner_texts()[:2]] == [
        0.8,
        share(fmean(kept)),
    ]
    cost = tab.traces("Cost")
    assert cost["Measured"]["y"] == [each["cost"] for each in history]
    assert cost["Mean"]["y"] == by_period(fmean, [each["cost"] for each in answered])
    for name, mark in (("Exploration", "explored"), ("Baseline", "holdout")):
        assert cost[name]["x"] == [each["slot"] for each in answered if mark in each] != []
    ticks = tab.card("Cost").locator(".js-plotly-plot").evaluate("(chart) => chart.layout.xaxis.ticktext")
    for slot, time in (tick.split("<br>") for tick in ticks):
        assert time == f"{datetime.fromisoformat(history[int(slot)]['suggested_at']).astimezone():%H:%M:%S}"
    latest = rows_of(tab.card("Latest tasks"))
    assert [(int(slot), row["Target"]) for slot, row in latest.items()] == [
        (e["slot"], target(e)) for e in history[:-9:-1]
    ]

    saving, holdout = tab.card("Saving against the baseline"), deployment["learned"]["holdout"]
    arms, costs = rows_of(saving), {}
    for arm in ("Controller", "Baseline"):
        own = [each for each in answered if ("holdout" in each) == (arm == "Baseline")]
        costs[arm] = fmean(each["cost"] for each in own)
        assert [figure(row[arm]) for row in arms.values()] == [
            len(own),
            shown(costs[arm]),
            sum(map(failed, own)),
            share(fmean(each["cost"] <= 0.4 for each in own)),
        ]
    assert figure(saving.locator(".headline").inner_text()) == share(1 - costs["Controller"] / costs["Baseline"])
    ends = saving.get_by_text("interval of the saving").inner_text().partition(":")[2].split(" to ")
    assert [figure(end) for end in ends] == [share(holdout["low"]), share(holdout["high"])]
    assert saving.bounding_box()["y"] < page.locator(".tiles").bounding_box()["y"]
    assert page.locator("main b:text-is('odd')").count() == 0
    assert_fits_a_phone(tab)


def test_a_decision_opens_to_show_why(tab, service, busy):
    slot = next(each["slot"] for each in busy[1][50:] if "explored" in each)
    page = tab.open("/deployments/steer-busy")
    page.get_by_label("Open a task").fill(str(slot))
    page.keyboard.press("Enter")
    opened = page.get_by_role("dialog", name=f"Task {slot}")
    expect(opened).to_contain_text("The controller explored")
    [choice] = service.explain("steer-busy", slot)["choices"]
    assert {
        name: (figure(row["Predicted cost"]), "Chosen" in row["Verdict"]) for name, row in rows_of(opened).items()
    } == {each["target"]: (shown(each["cost"]), each["chosen"]) for each in choice["options"]}
    page.keyboard.press("Escape")
    expect(page).not_to_have_url(re.compile("slot="))

    tab.settled()
    tab.card("Cost").locator(".nsewdrag").click(force=True)
    expect(page.get_by_role("dialog", name=re.compile(r"Task 1[12]\d"))).to_be_visible()
    assert_fits_a_phone(tab)
    tab.open("/deployments/steer-busy?slot=999")
    expect(page.get_by_role("dialog")).to_contain_text("made no decision in slot 999")
    tab.open()
    tab.check("status of 404")


def test_a_drained_target_gets_no_traffic_until_it_is_restored(tab, service, deployment_id):
    service.create(deployment_id, PROBLEM)
    assert Counter(each["target"] for each in send(service, deployment_id, 30))["near"] > 15
    page = tab.open(f"/deployments/{deployment_id}")
    page.get_by_role("button", name="Drain near").click()
    page.get_by_label("Reason").fill("<i>new disks</i>")
    page.get_by_label("How long").select_option(label="For 1 h")
    page.get_by_role("button", name="Drain", exact=True).click()
    in_force = page.get_by_role("list", name="Controls in force")
    expect(in_force).to_contain_text(re.compile(r"Drained near since .*\d, until .*\d · <i>new disks</i>"))
    send(service, deployment_id, 20)
    expect(page.locator(".tile .value").first).to_have_text("50")
    assert tab.traces("Traffic")["near"]["y"][-2:] == [0, 0]
    assert tab.card("Traffic").locator(".js-plotly-plot").evaluate("(chart) => chart.layout.shapes[0].x0") == 29.5
    expect(page.get_by_role("list", name="Changes and controls")).to_contain_text("Task 30")
    page.get_by_role("link", name="49", exact=True).click()
    expect(page.get_by_role("dialog").get_by_role("row", name="near")).to_contain_text("Drained")
    page.get_by_role("button", name="Close").click()

    service.control(deployment_id, "drain", target="far")
    page.get_by_role("button", name="Drain <b>odd</b>").click()
    page.get_by_role("button", name="Drain", exact=True).click()
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("leaves no possible decision")
    page.get_by_role("button", name="Close").click()
    page.get_by_role("button", name="Restore near").click()
    expect(in_force).not_to_contain_text("Drained near")
    assert "near" in [each["target"] for each in send(service, deployment_id, 10)]
    tab.check("status of 422")


def test_pins_and_a_pause_are_given_and_ended_and_a_dearer_controller_is_called_so(tab, service, deployment_id):
    baseline = {"target": "near", "knobs": {"size": 1, "quality": 1}}
    service.create(
        deployment_id, PROBLEM | {"holdout": {"baseline": baseline, "share": 0.5, "block": 5}}, "round-robin"
    )
    page, saving = tab.open(f"/deployments/{deployment_id}"), tab.card("Saving against the baseline")
    expect(saving).to_contain_text("Too little data")
    send(service, deployment_id, 100)
    expect(saving.locator(".headline")).to_contain_text("more cost than the baseline")
    expect(page.get_by_role("status")).to_contain_text("Dearer than the baseline")

    page.get_by_role("button", name="Pin…").click()
    form, in_force = page.get_by_role("dialog"), page.get_by_role("list", name="Controls in force")
    form.get_by_label("Device").fill("cam")
    form.get_by_label("Target").select_option(label="far")
    form.get_by_label("size").select_option(label="4")
    form.get_by_label("quality").fill("0.25")
    form.get_by_role("button", name="Pin").click()
    expect(in_force.get_by_role("listitem")).to_have_count(3)
    assert send(service, deployment_id, 10) == [{"target": "far", "knobs": {"size": 4, "quality": 0.25}}] * 10
    page.get_by_role("button", name="Unpin, with its knobs").click()
    expect(in_force).to_be_hidden()
    page.get_by_role("button", name="Pause…").click()
    form.get_by_role("button", name="Pause").click()
    expect(in_force).to_contain_text("Paused, playing the baseline")
    assert send(service, deployment_id, 10) == [baseline] * 10
    assert_fits_a_phone(tab)
    page.get_by_role("button", name="Resume").click()
    expect(in_force).to_be_hidden()
    assert service.get(deployment_id)["controls"] == []


def test_a_saving_that_breaks_a_budget_is_not_simply_called_cheaper(tab, service, deployment_id):
    holdout = {"baseline": {"target": "far"}, "share": 0.5, "block": 5}
    slow = {"id": "slow", "metric": "delay_s", "at_least": 9}
    service.create(deployment_id, {"kind": "tasks", "targets": ["near", "far"], "holdout": holdout})
    send(service, deployment_id, 60)
    tab.open(f"/deployments/{deployment_id}")
    verdict = tab.card("Saving against the baseline").locator("header .pill")
    expect(verdict).to_have_text("Cheaper")
    service.change_problem(deployment_id, service.get(deployment_id)["problem"] | {"budgets": [slow]})
    send(service, deployment_id, 2 * 5)
    expect(verdict).to_have_text("Cheaper, but breaks a budget")


def test_stations_show_their_load_and_failures(tab, service, deployment_id):
    service.create(deployment_id, offloading("abc"))
    service.control(deployment_id, "pin", device="a", target="south")
    service.control(deployment_id, "pin", device="b", target="local")
    for _ in range(20):
        answer = service.suggest(deployment_id)
        lost = {name: {"failed": True} for name, action in answer["decision"].items() if action["target"] == "south"}
        service.observe(deployment_id, answer["suggestion"], cost=1, devices=lost)
    loads = [
        Counter(map(dict.get, e["decision"].values(), ["target"] * 3)) for e in whole_history(service, deployment_id)
    ]
    page = tab.open(f"/deployments/{deployment_id}")
    for name, row in rows_of(tab.card("Targets")).items():
        own = [each[name] for each in loads]
        figures = [figure(row[column]) for column in ("Share", "Failed", "Mean load", "Peak load")]
        assert figures == [share(sum(own) / 60), name == "south", shown(fmean(own)), max(own)]
        assert tab.traces("Load")[name]["y"] == own
    assert tab.traces("Failures")["south"]["y"] == pytest.approx([100 * each["south"] / 3 for each in loads])
    expect(page.locator(".tile", has_text="Stations")).to_have_text(re.compile("1 failing.*south"))
    service.control(deployment_id, "unpin", device="a")
    page.get_by_role("button", name="Drain south").click()
    page.get_by_role("button", name="Drain", exact=True).click()
    expect(tab.card("Targets").get_by_role("row", name="south")).to_contain_text("Drained")
    assert "south" not in [each["target"] for slot in play(service, deployment_id, 10) for each in slot.values()]
    page.get_by_label("Open a slot").fill("29")
    page.keyboard.press("Enter")
    page.get_by_role("dialog").wait_for()
    options = rows_of(page.get_by_role("dialog").locator("article", has_text=re.compile("^c ")).get_by_role("table"))
    for each in service.explain(deployment_id, 29)["choices"][2]["options"]:
        if each["target"] != "south":
            assert figure(options[each["target"]]["Predicted cost"]) == shown(each["cost"])
    assert options["south"]["Verdict"] == "Drained"
