"""The table's arithmetic, and the page in a real browser."""

import csv

import numpy as np
import pytest
from pytest import approx

from mecbo_sim import Run, load_scenario, play
from mecbo_sim._report.files import write_results
from mecbo_sim._report.terminal import print_table
from mecbo_sim._runs.results import Results
from mecbo_sim._runs.summary import Table, estimate, format_number
from support.browser import chromium

HOSTILE = "=1+1</script><img src=x onerror=alert(1)>"


def results(name="learner"):
    def run(name, seed, costs):
        figures = dict.fromkeys(["cost", "realised_cost", "delay_s", "energy_j"], np.array(costs, float))
        blank = dict.fromkeys(["predicted", "low", "high"], np.full(4, np.nan))
        return Run(name, seed, figures | blank | {"seconds": np.full(4, 0.002)})

    runs = [run(name, 0, [6, 2, 3, 3]), run(name, 1, [6, 4, 3, 3])]
    for rule, cost in (("all-local", 15), ("informed", 2), ("clairvoyant", 1)):
        runs += [run(rule, seed, [cost] * 4) for seed in (0, 1)]
    return Results(load_scenario("battery", {"description": name}), runs)


def test_the_table_and_the_verdict():
    # Excess is 75 and 100 %, so the interval is 12.706 · 12.5.
    assert results().table().rows[0] == ["learner", "87.5 ± 158.8", "50.0", *["3.75"] * 4, "2.75", "2.00"]
    assert results().verdict() == "learner won: it cost 75.0 % less than all-local, exploration included."


def test_a_win_within_the_spread_is_called_one():
    close = results()
    close.runs["all-local"][0].figures["cost"][:] = 3
    assert "(within the spread between seeds)" in close.verdict()


def test_nobody_wins_where_cost_can_be_traded_for_debt(monkeypatch):
    race = results()
    monkeypatch.setattr(type(race.scenario), "debt_metric", "delay_s")
    expected = "learner cost least: 75.0 % less than all-local. Task delay (s): learner 3.75, all-local 15.0."
    assert race.verdict() == expected


def race(settings, **runs):
    """Each contender's figures, as one value for all slots or a value a seed."""
    scenario = load_scenario("battery", settings)
    keys = [*(metric.key for metric in scenario.metrics), "seconds"]
    runs |= {name: {"cost": 1} for name in (scenario.reference, scenario.optimum)}
    each = [
        Run(name, seed, {key: np.full(4, np.resize(given.get(key, 1.0), 2)[seed], float) for key in keys})
        for name, given in runs.items()
        for seed in (0, 1)
    ]
    return Results(scenario, each)


def test_the_verdict_is_against_the_best_simple_rule():
    results = race({}, learner={"cost": 3}, **{"all-local": {"cost": 30}, "strongest-signal": {"cost": 4}})
    assert results.verdict() == (
        "learner won: it cost 25.0 % less than strongest-signal (the best simple rule), exploration included."
    )


def test_nobody_wins_while_over_a_budget_on_any_seed():
    def verdict(used):
        budget = {"budgets": [{"metric": "delay_s", "average": 1}]}
        return race(budget, learner={"cost": 3, "budget_1": used}, **{"all-local": {"cost": 4}}).verdict()

    assert verdict([99, 100]).startswith("learner won")
    assert verdict([50, 109]) == (
        "learner cost least, but broke a budget: 25.0 % less than all-local. "
        "learner was up to 9.00 % over budget 1, on 1 of 2 seeds."
    )


def test_rounding_shows_as_zero_and_small_units_do_not():
    scenario = load_scenario("datacentres", {"slots": 30})
    rows = Results(scenario, [play(scenario, rule) for rule in ("proportional", "per-slot")]).table().rows
    assert [row[4] for row in rows] == ["0", "0"]
    small = race({}, learner={"energy_j": 2e-12})
    for runs in small.runs.values():
        for run in runs:
            run.figures["energy_j"][:] = 2e-12
    assert small.table().rows[0][6] == "2.00e-12"


def test_intervals_are_students():
    assert estimate([1, 2, 3, 4, 5]) == approx((3, 2.7764 * np.sqrt(0.5)), rel=1e-4)


@pytest.mark.parametrize(
    ("value", "text"), [(0, "0"), (0.012345, "0.0123"), (-1234.5, "-1234"), (2e9, "2.00e+09"), (np.nan, "-")]
)
def test_numbers(value, text):
    assert format_number(value) == text


def test_a_narrow_terminal_loses_no_figure(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("COLUMNS", "40")
    figures = [f"{k}23.4 ± 56.7" for k in range(1, 7)]
    print_table(Table(["Name", *"abcdef"], [["[bold]x", *figures]]))
    shown = capsys.readouterr().out
    assert all(figure in shown for figure in figures)
    assert shown.count("[bold]x") == 3


def test_the_csv_file_holds_every_slot_and_no_formula_and_is_never_overwritten(tmp_path):
    first, second = (write_results(results(HOSTILE), tmp_path)[0] for _ in range(2))
    assert first != second
    rows = list(csv.DictReader(first.read_text().splitlines()))
    assert len(rows) == 4 * 2 * 4
    shown = [rows[5][key] for key in ("decided_by", "seed", "slot", "cost", "regret", "predicted")]
    assert shown == [f"'{HOSTILE}", "1", "1", "4.0", "3.0", ""]


def test_the_page_draws_with_no_network_and_names_stay_text(tmp_path):
    _, path = write_results(results(HOSTILE), tmp_path)
    with chromium() as browser:
        page, requests, errors = browser.new_page(), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(path.as_uri(), timeout=120_000)
        page.locator(".chart").last.locator(".legendtext").first.wait_for(timeout=120_000)
        assert page.locator(".legendtext").first.text_content() == page.locator("td").first.text_content() == HOSTILE
        assert page.locator(".ytitle").all_text_contents()[-2:] == ["Task delay (s)", "Task energy (J)"]
        assert (requests, errors) == ([path.as_uri()], [])
