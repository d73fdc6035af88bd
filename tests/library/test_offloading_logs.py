"""Logs of past slots."""

import re
from pathlib import Path

import pytest

from mecbo import InvalidInput, Learner
from mecbo.hosting import read_problem
from mecbo.validation import parse

FILES = Path(__file__).parents[1] / "files"
HEADER = "slot,device,target,power_w,cpu_hz,cost\n"
ROWS = ["7,cam,local,,5e7,0.5\n", "7,Дрон,north,0.05,0,1.25\n", "10,cam,north,7,1e8,-2\n"]
LOG = HEADER + "".join(ROWS)
TIMED = "time,device,target,power_w,cpu_hz,total_cost\n"


def definition(*devices):
    knobs = {"power_w": {"max": 0.1}, "cpu_hz": {"max": 1e8}}
    listed = [{"id": name, **knobs} for name in devices or ("cam", "Дрон")]
    return {"kind": "offloading", "stations": ["north"], "devices": listed}


def read(text, *devices):
    return read_problem(definition(*devices)).read_log(text.encode() if isinstance(text, str) else text)


def test_a_log_gives_each_slot_s_context_decision_and_feedback():
    first, last = read(LOG)
    assert (first.age, last.age) == (3, 0)
    assert first.context == {}
    assert first.decision == {
        "cam": {"target": "local", "power_w": 0, "cpu_hz": 5e7},
        "Дрон": {"target": "north", "power_w": 0.05, "cpu_hz": 0},
    }
    assert first.feedback == {"cost": 1.75, "devices": {"cam": {"cost": 0.5}, "Дрон": {"cost": 1.25}}}
    assert last.context == {"devices": {"Дрон": {"idle": True}}}
    assert last.decision["cam"]["power_w"] == 7  # outside today's range


def test_optional_columns_arrive_in_the_shapes_of_json_calls():
    header = HEADER.replace("cost", "total_cost,bits,cycles,delay_s,energy_j")
    (slot,) = read(header + "0,cam,local,0,1e8,3,0,2e8,1.5,\n0,Дрон,north,0.1,,3,,,,0.25\n")
    assert slot.context == {"devices": {"cam": {"bits": 0, "cycles": 2e8}}}
    assert slot.feedback == {"cost": 3, "devices": {"cam": {"delay_s": 1.5}, "Дрон": {"energy_j": 0.25}}}
    problem = read_problem(definition())
    assert problem.read_context(slot.context) == slot.context
    assert parse(problem.feedback_type, slot.feedback) == slot.feedback


def test_times_stand_for_slots_and_a_pause_counts_as_time():
    slots = read(TIMED + "".join(f"2024-03-01 10:{minute:02},cam,local,,1,{minute}\n" for minute in (30, 0, 2, 4)))
    assert [(slot.age, slot.feedback) for slot in slots] == [
        (15, {"cost": 0}),
        (14, {"cost": 2}),
        (13, {"cost": 4}),
        (0, {"cost": 30}),
    ]


def test_the_same_log_saved_another_way_is_the_same():
    shuffled = "My log\n\n" + HEADER + "".join(reversed(ROWS))
    assert repr(read(shuffled.upper().replace(",", " ;").replace(".", ",").encode("cp1251"))) == repr(read(LOG))


def test_a_slot_is_learned_once_whatever_file_brings_it():
    learner = Learner(definition(), "random")
    precise = LOG.replace("1.25", "1.2345678901234567")
    assert learner.learn_log(precise.encode()) == 2
    assert learner.learn_log(LOG.replace("1.25", "1.23456789").replace(",,", ",0,").encode("utf-16")) == 0
    learner.change_problem(definition("new", "Дрон", "cam"))
    assert learner.learn_log((precise + "11,cam,north,7,1e8,-2\n").encode()) == 1
    assert learner.learn_log(precise.replace("-2", "-3").encode()) == 1
    assert learner.learn_log(precise.replace("north,7", "north,6").encode()) == 1


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("11,ghost,local,1,1,1", "column 'device': there is no device 'ghost'"),
        ("11,,local,1,1,1", "column 'device': is empty"),
        ("11,cam,south,1,1,1", "column 'target': there is no station 'south'"),
        ("7,CAM,local,1,1,1", "column 'device': 'cam' already has row 2 in this slot"),
        ("11,cam,local,1,0,1", "column 'cpu_hz': must be above zero"),
        ("11,cam,north,,1,1", "column 'power_w': must be above zero"),
        ("11,cam,local,-1,1,1", "column 'power_w': must be at least 0"),
        ("11,cam,local,1,1,NaN", "column 'cost': has no value"),
        ("11,cam,local,1,1,1e999", "column 'cost': must be at most 1e+100"),
        ("11,cam,local,1,1,cheap", "column 'cost': 'cheap' is not a number"),
        ("11.5,cam,local,1,1,1", "column 'slot': must be a whole number"),
        ("1e16,cam,local,1,1,1", "column 'slot': must be at most"),
    ],
)
def test_one_bad_row_refuses_the_file(row, message):
    learner = Learner(definition(), "random")
    with pytest.raises(InvalidInput, match=re.escape(f"log, row 5, {message}")):
        learner.learn_log((LOG + row).encode())
    assert learner.learn_log(LOG.encode()) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER.replace(",cost", "") + "1,cam,local,1,1", "needs a column 'cost' or 'total_cost'"),
        (HEADER + "1,cam,local,1,1,1e100\n1,Дрон,local,1,1,1e100", "brings the slot's total past 1e+100"),
        (TIMED + "1,cam,local,1,1,2\n1,Дрон,local,1,1,3", "row 3, column 'total_cost': is 3.0, but 2.0 in row 2"),
        (TIMED + "1.01,cam,local,1,1,2\n1.02,Дрон,local,1,1,2", "give a slot's rows one time"),
    ],
)
def test_rows_that_do_not_add_up_are_refused(text, message):
    with pytest.raises(InvalidInput, match=re.escape(message)):
        read(text)


def test_limits():
    with pytest.raises(InvalidInput, match="limit of 200,000 rows"):
        read(HEADER + ROWS[0] * 200_001)
    with pytest.raises(InvalidInput, match="1,001 slots, past the limit of 1,000"):
        read(HEADER + "".join(f"{slot},0,local,1,1,1\n" for slot in range(1001)), *map(str, range(1000)))
    with pytest.raises(InvalidInput, match="100,001 slots, past the limit of 100,000"):
        read(HEADER + "".join(f"{slot},0,local,1,1,1\n" for slot in range(100_001)), "0")


def test_devices_that_stamp_their_own_rows_share_slots():
    lines = (FILES / "log-own-stamps.csv").read_text().splitlines(keepends=True)
    cams = "cam-1", "cam-2", "cam-3"
    log = read("".join(lines), *cams)
    assert [(slot.age, len(slot.decision)) for slot in log] == [(age, 3) for age in range(5, -1, -1)]
    del lines[3:6]  # cam-3 misses the first slot, and is alone in the second
    assert [len(slot.decision) for slot in read("".join(lines), *cams)] == [2, 1, 3, 3, 3, 3]


def test_devices_that_take_turns_have_a_slot_each():
    rows = (f"{20 * turn},{'abc'[turn % 3]},local,,1,{turn}\n" for turn in range(12))
    log = read(TIMED + "".join(rows), *"abc")
    assert len(log) == 12
    assert "add a slot column" in str(log.reading)


def test_other_units_are_converted_and_the_reader_says_so(caplog):
    text = (FILES / "log-milli-units.csv").read_text()
    assert read(text, "cam-1")[0].feedback["devices"] == {"cam-1": {"cost": 1.2, "delay_s": 0.45, "energy_j": 0.08}}
    Learner(definition("cam-1"), "random").learn_log(text.replace("energy_mj", "energy_cal").encode())
    assert "'delay_ms' as delay_s" in caplog.text
    assert "Passed over 'energy_cal'. 'delay_ms' was converted from ms to s." in caplog.text
    (slot,) = read("slot,device,target,Power (dBm),CPU MHz,cost,bytes\n0,cam,north,20,800,1,100\n")
    assert slot.decision["cam"] == {"target": "north", "power_w": 0.1, "cpu_hz": 8e8}
    assert slot.context["devices"]["cam"] == {"bits": 800}


def test_a_device_without_knobs_needs_no_columns_for_them():
    problem = read_problem({"kind": "offloading", "stations": ["north"], "devices": [{"id": "cam"}]})
    (slot,) = problem.read_log(b"slot,who,target,cost\n0,7,north,1\n", {"device": "who"}, {"7": "cam"})
    assert slot.decision == {"cam": {"target": "north"}}
