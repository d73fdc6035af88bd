"""Each view in Chromium, with the simulator driving a real server."""

import re
from statistics import fmean

import pytest
from playwright.sync_api import expect
from typer.testing import CliRunner

from mecbo.hosting import KINDS
from mecbo_sim._cli import app
from support.browser import assert_fits_a_phone, figure
from support.calls import offloading, play, whole_history
from support.growth import lengthen, multiply, update

MARKUP = ["<img src=x onerror=alert(1)>", '<a href="//page.example">b</a>', "<b>&amp;%{x}</b>", "__proto__", "<i>"]
RUNS = {
    "outage": ["--slots", "220", "--report", "sizes,delay", "--delay-budget", "5", "--guardrail", "0.05"],
    "datacentres": ["--slots", "24"],
    "convex": ["--slots", "24"],
    "robots": ["--slots", "4"],
}


@pytest.fixture(scope="module")
def simulated(server, service, tmp_path_factory):
    """Plays a scenario once, and gives the deployment as the API shows it."""
    played = set()

    def run(scenario):
        id = f"view-{scenario}"
        if id not in played:
            where = ["--url", server.url, "--deployment", id, "--out", str(tmp_path_factory.mktemp("results"))]
            done = CliRunner().invoke(app, ["run", scenario, *RUNS[scenario], *where], catch_exceptions=False)
            assert done.exit_code == 0, done.output
            played.add(id)
        return service.get(id), whole_history(service, id)

    return run


def test_offloading_shows_costs_beliefs_changes_and_limits(tab, simulated):
    deployment, history = simulated("outage")
    learned, page = deployment["learned"], tab.open("/deployments/view-outage")
    cost = tab.traces("Cost")
    assert cost["Measured"]["y"] == [item["cost"] for item in history]
    assert cost["Predicted, at most"]["y"][-1] == history[-1]["prediction"]["high"]
    expect(tab.card("Cost").get_by_role("list", name="Changes and controls")).to_contain_text(
        learned["changes"][-1]["message"]
    )
    # In the middle of an outage, no tile may say that all is steady.
    expect(page.locator(".tiles")).to_contain_text(learned["changes"][-1]["message"])
    assert cost["Mean of the last 20"]["y"][-2] == pytest.approx(fmean(item["cost"] for item in history[-21:-1]))
    assert cost["Mean of the last 20"]["y"][-1] == deployment["recent_cost"]
    assert figure(page.locator(".tile .value").first.inner_text().split()[0]) == pytest.approx(
        deployment["recent_cost"], rel=0.005
    )
    assert cost.get("Exploration", {"x": []})["x"] == [item["slot"] for item in history if item.get("explored")]
    targets = ["local", *deployment["problem"]["stations"]]
    used = tab.traces("Where tasks ran")["heatmap"]["z"][0]
    device = deployment["problem"]["devices"][0]["id"]
    assert [targets[number] for number in used] == [item["decision"][device]["target"] for item in history]

    rows = tab.card("What it believes").locator("article").first.locator("li")
    beliefs = sorted(learned["devices"][device].items(), key=lambda each: each[1]["cost"])
    expect(rows.locator("bdi")).to_have_text([target for target, _ in beliefs])
    shown = [figure(text) for text in rows.locator(".figure:not(.note)").all_inner_texts()]
    assert shown == pytest.approx([belief["cost"] for _, belief in beliefs], rel=0.01)

    [budget] = learned["budgets"]
    delays = tab.traces(f"Budget: {budget['id']}")
    assert (delays["Limit"]["y"], delays["Delay (s)"]["y"][-1]) == ([5, 5], budget["recent"])
    guardrail = tab.traces("Guardrail")
    assert guardrail["Limit"]["y"] == [5, 5]
    assert guardrail["Over the baseline (%)"]["y"][-1] == pytest.approx(100 * history[-1]["gauges"]["regression"])
    page.get_by_role("link", name=device, exact=True).click()
    expect(tab.card("What it believes").locator("article")).to_have_count(1)
    assert_fits_a_phone(tab)


def test_routing_shows_flows_and_queues(tab, simulated):
    deployment, history = simulated("datacentres")
    tab.open("/deployments/view-datacentres")
    expect(tab.card("Flows").locator(".link")).to_have_count(len(deployment["problem"]["links"]))
    assert tab.traces("Backlog")["Work (your unit)"]["y"] == [item["gauges"]["backlog"] for item in history]
    node, backlog = max(deployment["learned"]["backlog"].items(), key=lambda each: each[1])
    cells = tab.card("Nodes").locator("tbody tr").first.locator("th, td").all_inner_texts()
    assert (cells[0], figure(cells[2])) == (node, pytest.approx(backlog, rel=0.01))
    assert_fits_a_phone(tab)


def test_convex_shows_decisions_and_multipliers(tab, simulated):
    _, history = simulated("convex")
    tab.open("/deployments/view-convex")
    assert tab.traces("Decision")["x[1]"]["y"] == [item["decision"]["x"][1] for item in history]
    multipliers = tab.traces("Largest multiplier")["Cost per unit of g"]["y"]
    assert multipliers == [item["gauges"]["multiplier"] for item in history]
    assert_fits_a_phone(tab)


def test_consensus_shows_the_graph_and_disagreement(tab, simulated):
    deployment, history = simulated("robots")
    tab.open("/deployments/view-robots")
    edges, proximity = deployment["learned"]["edges"], deployment["problem"]["proximity"]
    expect(tab.card("Neighbours").locator(".link")).to_have_count(len(edges))
    too_far = sum(edge["distance"] ** 2 > proximity for edge in edges)
    expect(tab.card("Neighbours").locator(".link.alarming")).to_have_count(too_far)
    distances = tab.traces("Disagreement")["Distance (unit of x)"]["y"]
    assert distances == [item["gauges"]["disagreement"] for item in history]
    assert_fits_a_phone(tab)


def test_an_overload_shows_in_the_list_and_on_its_page(tab, service):
    example = KINDS["routing"].examples
    service.create("view-flooded", example["problem"])
    for _ in range(40):
        flood = example["feedback"] | {"arrivals": {"a": 900}}
        service.observe("view-flooded", service.suggest("view-flooded")["suggestion"], **flood)
    page = tab.open("/?show=attention&search=view-fl")
    expect(page.get_by_role("row").filter(has_text="view-flooded")).to_contain_text("Overload")
    assert_fits_a_phone(tab)
    page.get_by_role("link", name="view-flooded").click()
    expect(page.get_by_role("status")).to_contain_text("Overload. Arrivals exceed")
    expect(tab.card("Flows").locator(".alarming title")).to_have_text(["up: 100 of at most 100 a slot"])


def test_a_trend_is_told_from_scatter(tab, service):
    courses = {"falling": [4, 5] * 10 + [2, 2.5] * 10, "scattered": [1, 9] * 10 + [1, 10] * 10, "still": [3] * 40}
    for name, costs in courses.items():
        service.create(id := f"trend-{name}", offloading("a"), "random")
        for cost in costs:
            service.observe(id, service.suggest(id)["suggestion"], cost=cost)
    page = tab.open("/?search=trend-")
    expect(page.locator("td.cost")).to_have_text(["2.25", "5.5", "3"])
    expect(page.locator(".trend")).to_have_text(["↓ 50 %", "↑ 10 %, noisy", "steady"])


def test_names_stay_text(tab, service):
    service.create("view:names", offloading(MARKUP, MARKUP[:3]), "mab")
    play(service, "view:names", 3)
    page = tab.open("/deployments/view%3Anames")
    expect(tab.card("What it believes").locator("h3")).to_have_text(MARKUP)
    chart = tab.card("Where tasks ran")
    expect(chart.locator(".legend li")).to_have_text(["local", *MARKUP[:3]])
    expect(chart.locator(".ytick").last).to_have_text(MARKUP[-1])
    chart.locator(".nsewdrag").hover(force=True)
    expect(chart.locator(".hovertext")).to_contain_text(f"Slot 1: {MARKUP[2]} → ")
    assert page.locator("main img, main svg a").count() == 0
    assert_fits_a_phone(tab)

    links = [{"id": name, "from": name, "to": None, "max": 1} for name in (*MARKUP, "constructor")]
    service.create("view:nodes", {"kind": "routing", "nodes": [link["id"] for link in links], "links": links})
    service.suggest("view:nodes")
    tab.open("/deployments/view:nodes")
    expect(tab.card("Nodes").get_by_role("rowheader")).to_have_text([*MARKUP, "constructor"])
    tab.open(f"/deployments/{MARKUP[0]}")
    expect(page.locator("main")).to_contain_text("there is no deployment")
    assert page.locator("main img, main svg a").count() == 0
    tab.check("status of 404")


@pytest.mark.parametrize("costs", [[], [0.0, 0.0], [-3.0, 1e-12], [1e100, -1e100, 5e-324]])
def test_odd_costs_are_drawn(tab, service, deployment_id, costs):
    service.create(deployment_id, offloading("a", ()), "random")
    for cost in costs:
        service.observe(deployment_id, service.suggest(deployment_id)["suggestion"], cost=cost)
    text = tab.open(f"/deployments/{deployment_id}").locator("main").inner_text()
    assert not re.search("NaN|undefined|Infinity|null", text)
    assert ("No slots yet" in text) == (not costs)
    if costs:
        assert tab.traces("Cost")["Measured"]["y"] == costs


def test_a_page_follows_its_deployment_and_keeps_the_focus(tab, service, deployment_id):
    service.create(deployment_id, offloading(), "random")
    play(service, deployment_id, 2)
    page = tab.open(f"/deployments/{deployment_id}")
    slots = page.locator(".tile", has=page.get_by_text("Slots", exact=True)).locator(".value")
    page.get_by_label("Last slot").press_sequentially("12")
    play(service, deployment_id, 1)
    expect(slots).to_have_text("3")
    assert tab.traces("Cost")["Measured"]["x"] == [0, 1, 2]
    expect(page.get_by_label("Last slot")).to_be_focused()
    expect(page.get_by_label("Last slot")).to_have_value("12")
    page.get_by_label("Last slot").clear()

    page.get_by_role("button", name="Live").click()
    play(service, deployment_id, 1)
    page.wait_for_timeout(2_500)
    assert slots.inner_text() == "3"
    page.get_by_role("button", name="Frozen").click()
    expect(slots).to_have_text("4")
    service.delete(deployment_id)
    expect(page.get_by_role("heading", name="No such deployment")).to_be_visible()
    tab.check("status of 404")


def test_a_zoom_fetches_detail_and_its_link_can_be_shared(tab, open_tab, service, deployment_id):
    service.create(deployment_id, offloading(), "random")
    play(service, deployment_id, 10)
    lengthen(service.database, deployment_id, 3_000)
    page = tab.open(f"/deployments/{deployment_id}")
    expect(tab.card("Cost")).to_contain_text("One slot in 6")
    area = tab.card("Cost").locator(".nsewdrag").bounding_box()
    page.mouse.move(area["x"] + 0.5 * area["width"], area["y"] + 50)
    page.mouse.down()
    page.mouse.move(area["x"] + 0.6 * area["width"], area["y"] + 50, steps=3)
    page.mouse.up()
    expect(tab.card("Cost")).not_to_contain_text("One slot in")
    slots = tab.traces("Cost")["Measured"]["x"]
    assert (slots[0], len(slots)) == (pytest.approx(1_500, abs=10), pytest.approx(300, abs=10))

    other = open_tab(tab.url, color_scheme="dark")
    other.open(page.url.partition("#")[2])
    dark = other.traces("Cost")
    assert dark["Measured"]["x"] == slots
    assert dark["Mean of the last 20"]["line"] != tab.traces("Cost")["Mean of the last 20"]["line"]
    other.page.get_by_role("button", name="Switch to light colours").click()
    assert other.traces("Cost") == tab.traces("Cost")
    page.go_back()
    expect(tab.card("Cost")).to_contain_text("One slot in 6")


def test_the_list_works_by_keyboard(tab, service):
    service.create("keys-real", offloading(), "random")
    play(service, "keys-real", 1)
    update(service.database, "keys-real", created_at=1.0, suggested_at=2.0, observed_at=2.0)
    multiply(service.database, "keys-real", [f"keys-{number:03}" for number in range(119)])
    page = tab.open()
    page.get_by_label("Search by id").focus()
    page.keyboard.type("KEYS-")
    expect(page.get_by_text("1–50 of 120")).to_be_visible()
    page.get_by_role("link", name="Next").focus()
    for shown in ("51–100 of 120", "101–120 of 120"):
        page.keyboard.press("Enter")
        expect(page.get_by_text(shown)).to_be_visible()
    for key in ("Shift+Tab", "Shift+Tab", "Enter"):
        page.keyboard.press(key)
    expect(page.get_by_role("heading", name="keys-real")).to_be_focused()
    expect(page.get_by_role("status")).to_contain_text("No feedback")
