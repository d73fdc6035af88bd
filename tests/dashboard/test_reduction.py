"""What the pages are sent, on both databases."""

import csv
import io
import time
from itertools import pairwise
from statistics import fmean
from unittest.mock import Mock

import pytest

from mecbo.hosting import KINDS
from mecbo_api._deployments.keys import Grant
from mecbo_api._deployments.service import Service
from mecbo_api._errors import NotFound
from mecbo_api._http.dashboard import downloads, overview
from mecbo_api._http.dashboard.tasks import MOST_TASKS
from mecbo_api._http.dashboard.timeline import POINTS, timeline
from mecbo_api._store import history
from mecbo_api._store.opening import open_database
from support.calls import offloading, play, play_example, tasks, whole_history
from support.growth import lengthen, lengthen_sealed, multiply, update


@pytest.fixture
def service(db_url):
    with Service(open_database(db_url)) as opened:
        yield opened


def reduced(service, id, **asked):
    return timeline(service.database, id, **dict.fromkeys(("first", "last", "latest", "device", "page")) | asked)


def downloaded(service, id, rows, **asked):
    text = "".join(downloads.history(service.database, id, rows, **dict.fromkeys(("first", "last", "latest")) | asked))
    assert text.startswith("\ufeff")
    return list(csv.DictReader(io.StringIO(text[1:])))


def listed(service, search=None, show=None, page=None, only=None):
    return overview.page(service.database, Grant(deployments=only), search, show, page)


def test_a_short_history_is_sent_whole_as_it_was_applied(service):
    service.create("cell", offloading(), "random")
    assert reduced(service, "cell")["slots"] == []
    play(service, "cell", 5)
    overridden = service.suggest("cell", {"devices": {"b": {"idle": True}}})
    service.observe("cell", overridden["suggestion"], cost=-2.0, applied={"a": {"target": "south", "power_w": 7.0}})
    service.observe("cell", service.suggest("cell")["suggestion"], failed=True)
    service.suggest("cell")
    history, sent = whole_history(service, "cell"), reduced(service, "cell")
    assert (sent["slots"], sent["stride"]) == (list(range(8)), 1)
    assert sent["cost"] == [item["cost"] for item in history]
    decisions = sent["decisions"]
    used = [[None if number is None else decisions["targets"][number] for number in row] for row in decisions["used"]]
    assert used[:5] == [[item["decision"][name]["target"] for name in "ab"] for item in history[:5]]
    assert (used[5], decisions["counts"][5]) == (["south", None], [0, 0, 1])
    assert (decisions["power_w"][5], decisions["cpu_hz"][5]) == ((7.0, 7.0, 7.0), None)


def test_devices_are_searched_and_paged_and_stations_that_left_keep_their_past(service):
    names = [f"d{number}" for number in range(45)]
    service.create("cell", offloading(names), "random")
    [decision] = play(service, "cell", 1)
    service.change_problem("cell", offloading(names, ["south"]))
    sent = reduced(service, "cell", page=99)["decisions"]
    assert (sent["devices"], sent["paging"]["page"]) == (names[40:], 3)
    assert sent["targets"] == ["local", "south", "north"]
    assert sent["counts"] == [[sum(each["target"] == name for each in decision.values()) for name in sent["targets"]]]
    powers = [each["power_w"] for each in decision.values() if each["target"] != "local"]
    assert sent["power_w"][0] == pytest.approx((min(powers), fmean(powers), max(powers)))
    assert reduced(service, "cell", device="d4")["decisions"]["devices"] == ["d4"]
    found = reduced(service, "cell", device="D4")["decisions"]
    assert (found["devices"], sum(found["counts"][0])) == (["d4", *names[40:]], 6)


def test_a_long_history_is_sampled_evenly_and_steadily(service):
    service.create("cell", offloading(), "random")
    play(service, "cell", 8)
    costs = [item["cost"] for item in whole_history(service, "cell")]
    lengthen(service.database, "cell", 9_000)
    sent = reduced(service, "cell")
    slots = sent["slots"]
    assert POINTS * 2 / 3 <= len(slots) <= POINTS + 2
    assert (slots[0], slots[-1], sent["stride"]) == (0, 8_999, 16)
    assert all(0 < later - earlier < 2 * 16 for earlier, later in pairwise(slots))
    assert sent["cost"] == [costs[slot % 8] for slot in slots]
    # Every 16th slot would show one of the eight costs, and none of the others.
    assert min(sent["cost"].count(cost) for cost in costs) > len(slots) / 16
    assert reduced(service, "cell", last=8_500)["slots"][:-1] == [slot for slot in slots if slot < 8_500]
    assert reduced(service, "cell", first=4_000, last=4_099)["slots"] == list(range(4_000, 4_100))
    assert reduced(service, "cell", latest=3)["slots"] == [8_997, 8_998, 8_999]
    assert reduced(service, "cell", first=9_000)["slots"] == []
    assert [int(row["slot"]) for row in downloaded(service, "cell", "slots", first=7_000)] == list(range(7_000, 9_000))

    service.suggest("cell", slot=2**53 - 1)
    assert reduced(service, "cell", latest=2)["slots"] == [8_999, 2**53 - 1]
    assert reduced(service, "cell")["slots"] == [0, 2**53 - 1]


def test_large_slots_get_fewer_points(service):
    service.create("stadium", offloading([f"device-{number}" for number in range(600)]), "random")
    play(service, "stadium", 1)
    lengthen(service.database, "stadium", 200)
    sent = reduced(service, "stadium")
    assert len(sent["slots"]) == 200 > len(sent["decisions"]["slots"]) >= 20


def test_the_other_kinds_match_their_history(service):
    played = {}
    for kind in ("routing", "convex", "consensus"):
        service.create(kind, KINDS[kind].examples["problem"])
        played[kind] = play_example(service, kind, kind, 25)
        backlog = [item["gauges"]["backlog"] for item in whole_history(service, kind)]
        assert reduced(service, kind)["gauges"]["backlog"] == backlog
        assert [float(row["backlog"]) for row in downloaded(service, kind, "slots")] == backlog
    flows = {link: fmean(each[link] for each in played["routing"][5:]) for link in ("up", "serve")}
    assert reduced(service, "routing")["decisions"]["flows"] == pytest.approx(flows)
    assert reduced(service, "convex")["decisions"]["values"] == [each["x"] for each in played["convex"]]
    agents = [[point["x"][0] for point in each.values()] for each in played["consensus"]]
    assert reduced(service, "consensus")["decisions"]["values"] == agents
    for kind, column, last in (
        ("routing", "flow", list(played["routing"][-1].values())),
        ("convex", "x", played["convex"][-1]["x"]),
        ("consensus", "x", agents[-1]),
    ):
        assert [float(row[column]) for row in downloaded(service, kind, "decisions", latest=1)] == last


def test_tasks_count_where_they_ran_and_silence_fails_by_the_caller_s_clock(service):
    service.create("tasks", tasks(["near", "far"]) | {"timeout_s": 10, "failure_cost": 7}, "round-robin")
    assert reduced(service, "tasks")["decisions"]["traffic"]["periods"] == []
    answers = [service.suggest("tasks", {"time_s": time_s})["suggestion"] for time_s in (0, 1, 2, 3, 20)]
    service.observe("tasks", answers[0], metrics={"delay_s": 1}, applied={"target": "far", "knobs": {"size": 3}})
    service.observe("tasks", answers[1], outcome="timeout", metrics={"delay_s": 10})
    service.observe("tasks", answers[3], failed=True)
    sent = reduced(service, "tasks")["decisions"]
    figures = [(each["name"], each["tasks"], each["failed"], each["unanswered"]) for each in sent["traffic"]["targets"]]
    assert figures == [("near", 2, 1, 1), ("far", 3, 1, 1)]
    assert (sent["traffic"]["all"]["delay_s"]["p99"], sent["cost"]) == (1, pytest.approx(5))
    assert sent["knobs"] == [{"name": "size", "values": [1, 2, 4, 3], "counts": [[0, 4, 0, 1]]}]
    assert list(downloaded(service, "tasks", "decisions")[0].values()) == ["0", "far", "near", "ok", "3", "1.0"]
    service.change_problem("tasks", {"kind": "tasks", "targets": ["far"]})
    assert [each["name"] for each in reduced(service, "tasks")["decisions"]["traffic"]["targets"]] == ["far", "near"]


def test_many_tasks_are_sampled_without_losing_a_pattern(service):
    service.create("tasks", tasks("abcd"), "round-robin")
    for delay_s in (1, 2, 3, 4):
        service.observe("tasks", service.suggest("tasks")["suggestion"], metrics={"delay_s": delay_s})
    lengthen(service.database, "tasks", 16_000)
    sent = reduced(service, "tasks")["decisions"]
    drawn = sent["traffic"]["all"]["tasks"]
    assert (sent["stride"], drawn) == (4, pytest.approx(MOST_TASKS, abs=2))
    assert [each["tasks"] / drawn for each in sent["traffic"]["targets"]] == pytest.approx([0.25] * 4, abs=0.03)


def test_a_long_sealed_history_of_tasks_is_sampled_from_few_blocks(service, monkeypatch):
    service.create("tasks", tasks("abcd"), "round-robin")
    carried = []
    for _ in range(256):
        carried = [{"suggestion": service.suggest("tasks", observe=carried)["suggestion"], "metrics": {"delay_s": 1}}]
    lengthen_sealed(service.database, "tasks", 250_000)
    monkeypatch.setattr(history, "unpack_block", unpack := Mock(wraps=history.unpack_block))
    traffic = reduced(service, "tasks")["decisions"]["traffic"]
    drawn = traffic["all"]["tasks"]
    assert MOST_TASKS / 2 < drawn <= MOST_TASKS
    assert [each["tasks"] / drawn for each in traffic["targets"]] == pytest.approx([0.25] * 4, abs=0.03)
    assert unpack.call_count < 2 * POINTS


def test_commands_and_their_expiries_stand_at_the_slots_that_they_bore_on(service, monkeypatch):
    clock = [1_000.0]
    monkeypatch.setattr(time, "time", lambda: clock[0])
    service.create("cell", offloading(), "random")

    def wait(seconds):
        for _ in range(seconds):
            play(service, "cell", 1)
            clock[0] += 1

    def events(**asked):
        return [
            (each["slot"], each["action"], "expired" in each) for each in reduced(service, "cell", **asked)["commands"]
        ]

    wait(2)
    service.control("cell", "drain", target="north", expires_in_s=3)
    service.control("cell", "pin", device="a", target="local", expires_in_s=4)
    wait(1)
    service.control("cell", "unpin", device="a")
    wait(5)
    service.control("cell", "drain", target="south", expires_in_s=60)
    expiry = 5, "drain", True
    assert events() == [(2, "drain", False), (2, "pin", False), (3, "unpin", False), expiry, (8, "drain", False)]
    assert (events(first=5, last=6), events(first=6, last=6), events(first=4, last=4)) == ([expiry], [], [])


def test_csv_files_keep_names_as_text_and_numbers_as_numbers(service):
    names = ["=1+1", 'a,"b"', "Zoë"]
    service.create("cell", offloading(names, ["@north"]), "random")
    answer = service.suggest("cell")
    applied, reports = {"=1+1": {"target": "@north"}}, {"Zoë": {"cost": -0.1, "delay_s": 2.0}}
    service.observe("cell", answer["suggestion"], cost=-1 / 3, applied=applied, devices=reports)
    service.observe("cell", service.suggest("cell")["suggestion"], failed=True)
    service.suggest("cell")
    slots = [(row["status"], row["cost"]) for row in downloaded(service, "cell", "slots")]
    assert slots == [("observed", repr(-1 / 3)), ("failed", ""), ("open", "")]
    first, second, third = downloaded(service, "cell", "decisions", last=0)
    assert (first["device"], first["target"], second["device"]) == ("'=1+1", "'@north", 'a,"b"')
    assert (third["device"], third["cost"], third["delay_s"], third["energy_j"]) == ("Zoë", "-0.1", "2.0", "")
    assert float(third["power_w"]) == answer["decision"]["Zoë"]["power_w"]


def test_a_download_breaks_off_if_the_deployment_is_deleted(service):
    service.create("cell", offloading(), "random")
    play(service, "cell", 1)
    lengthen(service.database, "cell", 3_000)
    chunks = downloads.history(service.database, "cell", "decisions", None, None, None)
    next(chunks)
    service.delete("cell")
    with pytest.raises(NotFound):
        list(chunks)


def test_the_list_is_searched_and_paged_among_ten_thousand(service):
    service.create("first", offloading(), "random")
    ids = [f"Cell_{number:04}" for number in range(9_999)]
    multiply(service.database, "first", ids)
    assert [item["id"] for item in listed(service, page=3)["items"]] == ids[100:150]
    beyond = listed(service, page=10**20)
    assert (beyond["paging"]["page"], beyond["found"], beyond["items"][-1]["id"]) == (200, 10_000, "first")
    for search, found in (("cell_12", 100), ("%", 0), ("l_l", 0), ("'; --", 0), ("\0", 0)):
        assert listed(service, search)["found"] == found
    assert [item["id"] for item in listed(service, only=frozenset({"first", "gone"}))["items"]] == ["first"]


def test_attention_goes_to_alerts_and_to_silence_that_is_long_for_its_pace(service):
    now, day = time.time(), 86_400
    service.create("unused", offloading(), "random")
    update(service.database, "unused", created_at=now - day)
    histories = {  # slots, and how long ago it began, last asked and last reported
        "busy": (1_000, day, 1, 1),
        "daily": (100, 100 * day, day, day),
        "stopped": (1_000, 2_000, 1_000, 1_000),
        "mute": (1_000, 1_000, 1, None),
        "overloaded": (1_000, day, 1, 1),
    }
    multiply(service.database, "unused", histories)
    for id, (slots, began, asked, reported) in histories.items():
        times = {"created_at": now - began, "suggested_at": now - asked, "observed_at": reported and now - reported}
        update(service.database, id, suggestions=slots, **times)
    update(service.database, "overloaded", alerts='[{"code":"overload","message":"Too much."}]')
    troubled = listed(service, show="attention")
    assert {item["id"]: item["silent"] for item in troubled["items"]} == {
        "mute": True,
        "overloaded": False,
        "stopped": True,
    }
    assert (troubled["attention"], troubled["found"]) == (3, 6)
