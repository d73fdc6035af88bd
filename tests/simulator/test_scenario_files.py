"""Scenario files as users edit them, and the data files that they name."""

import pickle
from itertools import islice

import numpy as np
import pytest
from pytest import approx

from mecbo import InvalidInput
from mecbo_sim import load_scenario, play
from mecbo_sim._worlds.catalog import shipped_scenarios
from mecbo_sim._worlds.offloading.states import states
from support.public_data import PUBLIC, needs_public_data

BAD_FILES = [
    ("", "is empty"),
    ("# nothing yet\n", "is empty"),
    ("slots = ", "is not valid TOML"),
    ("slots = 0", "slots: must be at least 1"),
    ('slots = "9"', "slots: must be a valid integer"),
    ('kind = "ofloading"', "kind: must be one of offloading"),
    ("devices = 5", "devices: must be a table"),
    ("[devices]\ncuont = 3", "devices.cuont: is not a known field"),
    ("[devices]\ncount = 1000000", "devices.count: must be at most 5000"),
    ("[devices]\nbits = nan", "devices.bits: must be a finite number"),
    ("[devices]\nbits = [1, -1]", "devices.bits[1]: must be at least"),
    ("[devices]\npower_w = { min = 2, max = 1 }", "devices.power_w.min: must be at most max"),
    ("[devices]\ncpu_hz = { max = 1e90 }", "devices.cpu_hz: must lie between"),
    ("[radio]\ndistances_m = [[1, 2]]", "radio.distances_m: must have 2 rows of 2"),
    ('[stations]\noutages = [{ station = "s3", start = 1, end = 2 }]', "stations.outages[0].station: there is no"),
    ('[[laws]]\nkind = "gravity"', "laws[0].kind: must be one of shared-spectrum"),
    ('[[laws]]\nkind = "deadline"\npenalty = 1', "laws[0].limit_s: is required"),
    ('[[changes]]\nslot = 5\nleave = ["d1", "d2"]', "changes[0]: leaves the network with no device"),
    ('[[changes]]\nslot = 5\njoin = ["d7"]', "changes[0]: there is no device or station 'd7'"),
    ('[[budgets]]\nmetric = "delay_s"', "budgets[0].average: give either"),
    ('[data]\nsites = "a.csv"', "data.sites: sites and users must be given together"),
    ("[delivery]\nshuffled = true", "delivery.shuffled: needs feedback that is late"),
]


@pytest.mark.parametrize(("text", "message"), BAD_FILES)
def test_a_bad_file_is_refused_by_file_and_key(tmp_path, text, message):
    (path := tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InvalidInput) as refusal:
        load_scenario(path)
    assert str(refusal.value).startswith(f"{path}: {message}")


def test_a_bad_setting_is_not_blamed_on_the_file():
    with pytest.raises(InvalidInput, match=r"^delivery\.lost: must be at most 1") as refusal:
        load_scenario("battery", {"delivery.lost": 2})
    assert str(pickle.loads(pickle.dumps(refusal.value))) == str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_copy_saved_on_windows_is_the_same_scenario(tmp_path, encoding):
    (path := tmp_path / "outage.toml").write_text(shipped_scenarios()["outage"].read_text(), encoding, newline="\r\n")
    assert load_scenario(path) == load_scenario("outage")


def test_shipped_scenarios_describe_themselves_and_can_be_sent_to_workers():
    for name in shipped_scenarios():
        scenario = load_scenario(name)
        assert scenario.description
        assert scenario.held_out == (name.startswith("held-out-"))
        assert pickle.loads(pickle.dumps(scenario)) == scenario


RELEASED = """
balancing-independent balancing-periodic balancing-preview battery bursty commute convex crowd datacentres deadlines
drive drive-signal fog fog-attack-2 fog-attack-3 fog-max-delay fog-switching heldout-1 heldout-2 heldout-3 heldout-4
heldout-5 heldout-6 heldout-7 heldout-8 melbourne misleading-sizes outage paper-fig4 paper-fig5 paper-fig6 queues robots
shared-spectrum stadium sweet-spots tariffs thermal unlike-devices
"""


def test_released_names_and_kinds_still_load():
    assert all(load_scenario(name).name == name for name in RELEASED.split())
    assert load_scenario("heldout-2").laws[0].kind == "batching"
    assert load_scenario("convex", {"kind": "chip"}).world(0).problem["kind"] == "convex"


def test_held_out_scenarios_share_no_law_with_the_rest():
    laws = {False: set(), True: set()}
    for scenario in map(load_scenario, shipped_scenarios()):
        laws[scenario.held_out] |= {law.kind for law in getattr(scenario, "laws", ())}
    assert laws[True]
    assert laws[True].isdisjoint(laws[False])


@pytest.mark.parametrize(("name", "flag"), [("drive", "--traces"), ("melbourne", "--sites")])
def test_stand_ins_for_data_files_say_what_they_are(name, flag):
    [note] = load_scenario(name).notes()
    assert "generated" in note
    assert flag in note


def test_positions_are_read_from_beside_the_scenario_file(tmp_path):
    (tmp_path / "sites.csv").write_text("latitude,longitude\n0,0\n")
    (tmp_path / "users.csv").write_text("latitude,longitude\n0.000899322,0\n0,0.00899322\n")  # 100 m and 1 km away
    text = '[stations]\ncount = 1\n[radio]\nshadowing_db = 0\n[data]\nsites = "sites.csv"\nusers = "users.csv"'
    (path := tmp_path / "town.toml").write_text(text)
    gain = next(states(load_scenario(path), 0)).gain[:, 1]
    assert sorted(-10 * np.log10(gain)) == approx([90.5, 128.1], abs=1e-3)
    with pytest.raises(InvalidInput, match=r"users\.csv: holds 2 positions, but the scenario has 3 devices"):
        load_scenario(path, {"devices.count": 3}).world(0)


def test_a_log_is_replayed_row_by_row_and_turns_back_at_its_end(tmp_path):
    rows = "".join(f"2020.01.01_10.00.0{second},{-80 - second}\n" for second in range(4))
    (tmp_path / "log.csv").write_text(f"Timestamp,RSRP\n{rows}")
    scenario = load_scenario("drive", {"slots": 4, "data.traces": tmp_path})
    rsrp = [10 * np.log10(state.gain[0, 1]) + 15 for state in islice(states(scenario, 0), 9)]
    assert rsrp == approx([-80, -81, -82, -83, -83, -82, -81, -80, -80])


@needs_public_data
@pytest.mark.parametrize(
    ("name", "files"),
    [
        ("drive", {"traces": "drive-traces"}),
        ("melbourne", {"sites": "melbourne/site-optus-melbCBD.csv", "users": "melbourne/users-melbcbd-generated.csv"}),
    ],
)
def test_real_data_gives_links_worth_using(name, files):
    scenario = load_scenario(name, {"slots": 50, "data": {key: str(PUBLIC / file) for key, file in files.items()}})
    informed = play(scenario, "informed").figures
    assert 0.1 < informed["delay_s"].mean() < 2
    assert informed["cost"].mean() < 0.6 * scenario.devices.count  # the least that local computing can cost
