"""The readers of measured data on tasks."""

import numpy as np
import pytest
from pytest import approx

from mecbo import InvalidInput
from mecbo_sim import load_scenario, play
from mecbo_sim._worlds.tasks.readers import read_edge_ai, read_round_trips
from support.public_data import PUBLIC, needs_public_data

MATRIX = [[np.inf, 0.25], [1.5, np.inf]]
HEADER = "date_exp,img_resolution,airtime_ratio,gpu_power,av_end2end_delay,AP1,AP2,powermeter_av\n"


@pytest.mark.parametrize(
    "data",
    [
        b"0\t0.25\n1.5\t0\n",
        b"0,0.25\n1.5,0",
        b"   0.0e+00   2.5e-01\n   1.5e+00   0.0e+00\n",
        b"\xef\xbb\xbf0;0,25;\r\n1,5;0;\r\n;;\r\n",
        b'# seconds\n"0","0.25"\n\n"1.5","0"\n',
        "0\t0,25\r\n1,5\t0\r\n".encode("utf-16"),
    ],
)
def test_a_matrix_reads_alike_however_it_was_saved(tmp_path, data):
    (path := tmp_path / "SeattleData_1").write_bytes(data)
    assert read_round_trips(path).tolist() == [MATRIX]


def test_the_published_folder_is_read_in_the_order_of_its_numbers(tmp_path):
    (folder := tmp_path / "Seattle").mkdir()
    (folder / "README.md").write_text("Round trips")
    for moment in (1, 2, 10):
        (folder / f"SeattleData_{moment}").write_text(f"0\t{moment / 10}\n0.3\t0\n")
    assert read_round_trips(folder)[:, 0, 1].tolist() == [0.1, 0.2, 1]
    assert read_round_trips(tmp_path).shape == (3, 2, 2)


def test_an_array_is_read_in_the_unit_that_names_it(tmp_path):
    np.savez(tmp_path / "rtt.npz", centiseconds=np.array([[[0, 25], [150, 0]]], np.uint16))
    assert read_round_trips(tmp_path).tolist() == [MATRIX]
    np.savez(tmp_path / "rtt.npz", rtt=np.ones((1, 2, 2)))
    with pytest.raises(InvalidInput, match="named one of seconds"):
        read_round_trips(tmp_path)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a_1": ""}, "a_1: is empty"),
        ({"a_1": "0 1\n1\n"}, "row 2: has 1 values, but the file has 2 rows"),
        ({"a_1": "0 1\nx 0\n"}, "row 2: 'x' is not a number"),
        ({"a_1": "0 1\n-1 0\n"}, "row 2, column 1: must be at least 0"),
        ({"a_1": "0 nan\n1 0\n"}, "row 1, column 2: must be at least 0"),
        ({"a_1": "0 250\n150 0\n"}, "must hold seconds"),
        ({"a_1": "0 1\n1 0\n", "a_2": "1\n"}, "a_2: has 1 nodes, but a_1 has 2"),
        ({"a_1": "1", "b_1": "1"}, "two series"),
        ({"a.npz": "text"}, "is no .npz file"),
        ({}, "needs numbered files"),
    ],
)
def test_bad_round_trips_are_refused_by_place(tmp_path, files, message):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(InvalidInput, match=message):
        read_round_trips(tmp_path)


def test_recorded_round_trips_are_what_tasks_take_and_a_changed_file_is_read_again(tmp_path):
    settings = {"slots": 30, "data.round_trips": tmp_path, "noise.network_spread": 0}
    for number, seconds in enumerate((1.0, 2.0)):
        np.savetxt(tmp_path / f"rtt_{number}", np.full((11, 11), seconds))
        (tmp_path / f"rtt_{number - 1}").unlink(missing_ok=True)
        assert play(load_scenario("seattle", settings), "informed").figures["cost"] == approx(seconds + 0.05, abs=0.06)
    with pytest.raises(InvalidInput, match="holds 11 nodes, but the scenario has 7 devices and 5 targets"):
        load_scenario("seattle", settings | {"workload.devices": 7}).world(0)


def test_the_table_is_sorted_by_level_and_repeats_are_averaged(tmp_path):
    rows = "1,100,1,120,0.5,0.4,0.6,150\n1,50,1,120,0.2,0.3,0.5,140\n2,100,1,120,0.7,0.4,0.6,170\n"
    (tmp_path / "ai_edge_dataset.csv").write_text(HEADER + rows)
    levels, metrics, _ = read_edge_ai(tmp_path)
    assert levels == {"resolution": [50, 100], "airtime": [1], "gpu_limit_w": [120]}
    found = {name: table.ravel().tolist() for name, table in metrics.items()}
    assert found == {"delay_s": [0.2, 0.6], "power_w": [140, 160], "accuracy": [0.5, 0.6]}


def test_a_table_with_a_hole_names_the_setting(tmp_path):
    (path := tmp_path / "table.csv").write_text(HEADER + "1,100,1,120,0.5,0.4,0.6,150\n1,50,0.5,120,0.2,0.3,0.5,140\n")
    with pytest.raises(InvalidInput, match="none for img_resolution 50, airtime_ratio 1, gpu_power 120"):
        read_edge_ai(path)


@pytest.mark.parametrize(
    ("name", "flag"), [("edge-ai", "--edge-ai"), ("seattle", "--round-trips"), ("dashcams", "--traces")]
)
def test_stand_ins_say_what_they_are(name, flag):
    [note] = load_scenario(name).notes()
    assert "generated" in note
    assert flag in note


@needs_public_data
def test_the_public_data_is_read_whole():
    levels, metrics, _ = read_edge_ai(PUBLIC / "edge-ai")
    assert [len(each) for each in levels.values()] == [10, 10, 10]
    assert metrics["delay_s"][9, 9, 0] == 0.52700021425883
    assert read_round_trips(PUBLIC / "seattle")[0, -1, -6:].tolist() == [1.01, 0.24, 0.19, 0.43, 0.19, 0.01]
