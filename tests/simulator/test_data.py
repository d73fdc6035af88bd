"""The readers of sites, users, traces, arrivals and prices."""

import csv
import re
from datetime import UTC, datetime

import numpy as np
import pytest

from mecbo import InvalidInput
from mecbo_sim._worlds.data import read_positions, read_traces
from mecbo_sim._worlds.series import read_series
from support.public_data import PUBLIC, needs_public_data


@pytest.fixture(params=["as given", "reversed"])
def save(request, tmp_path):
    def write(header, *rows, name="data.csv"):
        ordered = rows if request.param == "as given" else reversed(rows)
        (tmp_path / name).write_text("\n".join([header, *ordered]), encoding="utf-8")
        return tmp_path / name

    return write


def refused(message):
    return pytest.raises(InvalidInput, match=re.escape(message))


def series(path):
    return read_series(path, "price")[:2]


def test_positions_are_sorted(save):
    path = save("Name;Lng;Lat", "a;144,975;-37,815", "b;2;-38", "c;1;-38")
    assert read_positions(path).degrees.tolist() == [[-38, 1], [-38, 2], [-37.815, 144.975]]


def test_swapped_coordinates_and_absent_files_are_refused(save, tmp_path):
    with refused("data.csv, row 2, column 'latitude': must be at most 90, not '144.9'"):
        read_positions(save("latitude,longitude", "144.9,-37.8"))
    with refused("absent.csv: cannot be read (No such file"):
        read_positions(tmp_path / "absent.csv")


def test_a_trace_averages_repeats_and_holds_through_gaps(save, tmp_path):
    readings = [(0, "-"), (1, -90), (1, -93), (1, "-"), (2, -200), (3, "-"), (4, -80), (5, 2147483647)]
    save(
        "Timestamp,NRxRSRP,RSRP", *(f"2020.02.14_09.38.0{second},-60,{rsrp}" for second, rsrp in readings), name="b.CSV"
    )
    save("time,RSRP (dBm)", "0,-70", name="a.txt")
    save("Terms of use", name="LICENSE.txt")
    assert [trace.tolist() for trace in read_traces(tmp_path).dbm] == [[-70], [-91.5, -91.5, -91.5, -80, -80]]


def test_what_cannot_be_a_trace_is_refused(save, tmp_path):
    with refused("holds no .csv"):
        read_traces(tmp_path)
    with refused("is not from -156 to -31 dBm, and nor is any other"):
        read_traces(save("time,rsrp", "0,45", "1,47"))
    with refused("have lost their seconds"):
        read_traces(save("time,rsrp", *["2/14/2020 9:38,-90"] * 60))
    with refused("needs a column 'time'"):
        read_traces(save("number,rsrp", "1,-90"))
    (tmp_path / "a.xlsx").write_bytes(b"PK\x03\x04")
    with refused("a.xlsx: is a spreadsheet that is damaged"):
        read_traces(tmp_path)


def test_a_series_is_in_time_order_without_gaps_or_repeats(save):
    rows = ["1970-01-01 01:00,-5.5,1", "1970-01-01 02:00,,2", *["1970-01-01 03:00,7,3"] * 2]
    path = save(",Real price (EUR/MWh),Forecast", *rows)
    assert np.array(series(path)).tolist() == [[3600, 10800], [-5.5, 7]]
    with refused("needs a column 'price', but holds only 'time, zone'; choose with --price-column TITLE"):
        series(save("time,zone", "0,north"))


def test_an_untitled_time_column_may_stand_anywhere_but_is_not_a_row_number(save):
    assert series(save("value,", "4,1970-01-02"))[0].tolist() == [86400]
    with refused("column 1: '0' is not a date"):
        series(save(",value", "0,4"))


def test_only_the_hour_that_repeats_in_autumn_may_have_two_values(save):
    with refused("is also the time of row 2, with another value"):
        series(save("time,price", "2024-10-26 02:00,1", "2024-10-26 02:00,2"))
    assert series(save("time,price", "2024-10-27 02:00,1", "2024-10-27 02:00,2"))[1].tolist() == [1.5]
    times, values = series(save("time,price", "2024-10-27 02:00+02:00,1", "2024-10-27 02:00+01:00,2"))
    assert (np.diff(times).tolist(), values.tolist()) == ([3600], [1, 2])


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@needs_public_data
def test_the_melbourne_files():
    path = PUBLIC / "melbourne/site-optus-melbCBD.csv"
    expected = sorted([float(row["LATITUDE"]), float(row["LONGITUDE"])] for row in rows_of(path))
    assert read_positions(path).degrees.tolist() == expected
    assert read_positions(PUBLIC / "melbourne/users-melbcbd-generated.csv").degrees.shape == (816, 2)


@needs_public_data
def test_the_drive_logs():
    paths = sorted((PUBLIC / "drive-traces").glob("*.csv"))
    for path, trace in zip(paths, read_traces(PUBLIC / "drive-traces").dbm, strict=True):
        readings = {}
        for row in rows_of(path):
            readings.setdefault(row["Timestamp"], []).append(float(row["RSRP"]))
        for heard, value in zip(readings.values(), trace, strict=True):
            assert value > -156 if -200 in heard else value == sum(heard) / len(heard)


@needs_public_data
@pytest.mark.parametrize(
    ("name", "time", "value"),
    [("arrivals/nyc_taxi.csv", "timestamp", "value"), ("prices/Forecasts_DE_DNN_LEAR_ensembles.csv", "", "Real price")],
)
def test_recorded_arrivals_and_prices(name, time, value):
    rows = rows_of(PUBLIC / name)
    times, values, *_ = read_series(PUBLIC / name, "price" if "price" in name else "arrivals")
    assert times.tolist() == [datetime.fromisoformat(row[time]).replace(tzinfo=UTC).timestamp() for row in rows]
    assert values.tolist() == [float(row[value]) for row in rows]
