"""Files in the shapes of real exports. All are made up, and each stands for its kind."""

import gzip
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from openpyxl import Workbook
from typer.testing import CliRunner

from mecbo import InvalidInput
from mecbo_sim import load_scenario
from mecbo_sim._cli import app
from mecbo_sim._worlds.base import Columns
from mecbo_sim._worlds.data import read_positions, read_traces
from mecbo_sim._worlds.networks.recorded import read_demand, read_prices
from mecbo_sim._worlds.series import read_series

FILES = Path(__file__).parents[1] / "files"
START = datetime(2024, 3, 14)
HOURS = [START + timedelta(hours=hour) for hour in range(30)]
TIMES = [hour.replace(tzinfo=UTC).timestamp() for hour in HOURS]
PRICES = read_series(FILES / "series-two-values.csv", "price").values.tolist()
HOUR = timedelta(hours=1)


def refused(message):
    return pytest.raises(InvalidInput, match=re.escape(message))


@pytest.fixture
def save(tmp_path):
    def write(*lines):
        (path := tmp_path / "data.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return path

    return write


def hourly(row):
    return [row(hour, price) for hour, price in zip(HOURS, PRICES, strict=True)]


@pytest.mark.parametrize("name", ["packed-hours.csv", "intervals.csv", "date-and-hour.csv", "zipped.csv.gz"])
def test_thirty_hourly_prices(name):
    series = read_series(FILES / f"series-{name}", "price")
    assert (series.times.tolist(), series.values.tolist()) == (TIMES, PRICES)
    assert PRICES[:3] == [40, 42.5, 45]


LAYOUTS = {
    "ENTSO-E": [
        '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Period (CET/CEST)","Intraday Price"',
        *hourly(lambda t, p: f'"{t:%d/%m/%Y %T} - {t + HOUR:%d/%m/%Y %T}","BZN|FI","Without Sequence","{p}","",""'),
    ],
    "ENTSO-E, older": [
        '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|FI"',
        *hourly(lambda t, p: f'"{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M}","{p}","EUR"'),
        '"15.03.2024 06:00 - 15.03.2024 07:00","",""',
        '"15.03.2024 07:00 - 15.03.2024 08:00","n/e",""',
    ],
    "each row in quotes": ['"MTU,""Price"""', *hourly(lambda t, p: f'"{t},""{p}"""')],
    "AEMO": [
        "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE",
        *hourly(lambda t, p: f"SA1,{t + HOUR:%Y/%m/%d %T},1379.47,{p},TRADE"),
    ],
    "Nord Pool": [
        "Delivery Start (CET);Delivery End (CET);SE3 Price (EUR)",
        *hourly(lambda t, p: f"{t:%d.%m.%Y %T};{t + HOUR:%d.%m.%Y %T};{p}"),
    ],
    "Nord Pool, older": [
        *("Elspot Prices in EUR/MWh;;", "Data was last updated 15-03-2024;;", ";Hours;SYS"),
        *hourly(lambda t, p: f"{t:%d-%m-%Y};{t:%H}\xa0-\xa0{t + HOUR:%H};{p}".replace(".", ",")),
    ],
    "Grafana, raw": ["sep=,", '"Time","spot"', *hourly(lambda t, p: f"{t.replace(tzinfo=UTC).timestamp():.0f}000,{p}")],
    "Grafana, formatted": ['"Time","spot"', *hourly(lambda t, p: f"{t},{p} ct/kWh")],
    "Grafana, older": ["Series;Time;Value", *hourly(lambda t, p: f"spot;{t:%FT%T}.000Z;{p}")],
    "serial days": ["time,price", *hourly(lambda t, p: f"{45365 + (t - START) / timedelta(1):.5f},{p}")],
    "a serial day and an hour": ["Date,Hour,Price", *hourly(lambda t, p: f"{45365 + (t - START).days},{t.hour},{p}")],
    "a row number first": [",when,spot", *hourly(lambda t, p: f"{t.hour},{t},{p}")],
    "packed hours as a number": ["time,price", *hourly(lambda t, p: f"{t:%Y%m%d%H}.0,{p}")],
    "hours as decimals": ["Date,Hour,Price", *hourly(lambda t, p: f"{t:%F},{t.hour + 1.0},{p}")],
    "no header": hourly(lambda t, p: f"{t},{p}"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_published_layout_is_read_as_it_is(save, layout):
    series = read_series(save(*LAYOUTS[layout]), "price")
    assert (series.times.tolist(), series.values.tolist()) == (TIMES, PRICES)


def test_the_days_on_which_clocks_change_stay_on_the_local_clock(save):
    rows = [
        "26/10/2025 01:00:00 - 26/10/2025 02:00:00 (CEST),1",
        "26/10/2025 02:00:00 (CEST) - 26/10/2025 02:00:00 (CET),2",
        "26/10/2025 02:00:00 (CET) - 26/10/2025 03:00:00,4",
        "26/10/2025 03:00:00 - 26/10/2025 04:00:00,5",
    ]
    series = read_series(save("MTU (CET/CEST),Price", *rows), "price")
    assert (np.diff(series.times).tolist(), series.values.tolist()) == ([3600, 3600], [1, 3, 5])
    assert "clocks go back" in series.reading


def test_a_workbook_gives_what_its_text_would(tmp_path):
    book = Workbook()
    book.active.append(["Exported by the desk"])
    sheet = book.create_sheet("Prices")
    for row in [[], ["time", "price"], *hourly(lambda t, p: [t, p + 0.125])]:
        sheet.append(row)
    book.save(path := tmp_path / "prices.xlsx")
    series = read_series(path, "price")
    assert (series.times.tolist(), (series.values - 0.125).tolist()) == (TIMES, PRICES)
    assert "Of its 2 sheets, 'Prices' was read." in series.reading
    book.copy_worksheet(sheet)
    book.save(path)
    with refused("has a table on each of the sheets 'Prices', 'Prices Copy'; keep one"):
        read_series(path, "price")


def test_each_role_reads_its_own_column_and_two_candidates_are_refused(save):
    series = read_series(FILES / "series-two-values.csv", "arrivals")
    assert series.values[:2].tolist() == [900, 910]
    assert series.reading == "series-two-values.csv: Used 'requests' as arrivals, 'time'. Passed over 'price'."
    with refused("could be the column 'requests' or 'count'; choose with --arrivals-column TITLE"):
        read_series(save("time,requests,count", "0,1,2"), "arrivals")
    with refused("could be the column 'ordered' or 'delivered'; choose with --time-column TITLE"):
        read_series(save("ordered,delivered,price", "2024-03-14,2024-03-15,2"), "price")


def test_unknown_titles_need_the_flag(tmp_path):
    def run(*flags):
        words = ["run", "datacentres", "--slots", 2, "--controller", "proportional", "--out", tmp_path, *flags]
        return " ".join(CliRunner().invoke(app, list(map(str, words))).output.split())

    file = FILES / "series-own-titles.csv"
    with refused("could be the column 'LOAD' or 'SPOT'; choose with --price-column TITLE"):
        read_series(file, "price")
    assert read_series(file, "price", Columns(price="spot")).values.tolist() == PRICES
    said = run("--prices", file, "--price-column", "SPOT")
    assert "Used 'SPOT' as price, 'SETTLED' as time. Passed over 'AREA', 'LOAD'." in said
    with refused("has no column 'COST', but only 'AREA, SETTLED, LOAD, SPOT'"):
        read_series(file, "price", Columns(price="COST"))
    with refused("columns.price: needs a file to read: give --prices"):
        load_scenario("datacentres", {"columns.price": "SPOT"})


def test_the_only_column_of_numbers_and_grouped_counts():
    assert read_series(FILES / "series-one-metric.csv", "arrivals").values[:2].tolist() == [900, 910]
    assert read_series(FILES / "series-grouped-digits.csv", "arrivals").values[:2].tolist() == [15200, 15210]


def test_an_index_gives_a_value_for_each_slot():
    [recording] = read_prices(FILES / "series-hour-index.csv", Columns(), 3600, 1)
    assert recording.values.tolist() == PRICES


def test_a_date_that_reads_two_ways_passes_only_if_the_series_is_one(save):
    assert read_prices(FILES / "series-one-day.csv", Columns(), 3600, 1)[0].values.tolist() == PRICES[:24]
    two_days = save("time,price", *(f"0{3 + k // 24}/04/2024 {k % 24}:00,{k}" for k in range(48)))
    assert set(np.diff(read_series(two_days, "price").times)) == {3600}
    with refused("could be 03 April 2024 or 04 March 2024"):
        read_series(save("time,price", "03/04/2024,1", "05/04/2024,2"), "price")


@pytest.mark.parametrize("name", ["row-per-request", "request-log"])
@pytest.mark.parametrize("slot_s", [60, 3600])
def test_requests_are_counted_by_interval(name, slot_s):
    [recording] = read_demand(FILES / f"series-{name}.csv", Columns(), slot_s, 1)
    assert (8 * recording.values).tolist() == [2, 5, 8, 11, 14]


def test_requests_in_whole_seconds_and_slots_with_none(save):
    seconds = [0, 1, 1, 2, 2, 2, 3, 3, 3, 3, 5, 5]
    for header in ("app,func,end_timestamp,duration", "app,func,time,count"):
        [recording] = read_demand(save(header, *(f"a,f,{second},1" for second in seconds)), Columns(), 1, 1)
        assert (2 * recording.values).tolist() == [1, 2, 3, 4, 0, 2]


def test_uneven_times_beside_one_unknown_number_need_the_flag(save):
    path = save("time,load", *(f"{second},7" for second in (0, 10, 50, 55, 190)))
    with refused("choose with --arrivals-column TITLE or --arrivals-column rows"):
        read_series(path, "arrivals")
    assert read_series(path, "arrivals", Columns(arrivals="load")).form == "samples"
    assert read_series(path, "arrivals", Columns(arrivals="rows")).values.tolist() == [1] * 5


def test_what_is_missing_is_not_made_up(save):
    with refused("row 2, column 'Hour': has no value, but needs a time of day"):
        read_series(save("Date,Hour,Price", "2024-03-14,,1", "2024-03-14,2,1"), "price")
    with refused("needs a column 'arrivals'"):
        read_series(save("time", *map(str, HOURS)), "arrivals")


def test_values_that_were_left_out_are_mentioned(save):
    assert "Left out 1 row(s)" in read_series(save("time_s,price", "0,5", "60,n/a", "120,6"), "price").reading
    assert "count as missing" in read_traces(save("time_s,rsrp", "0,-80", "1,45", "2,-81")).readings[0]


def test_a_long_gap_is_no_coverage_and_a_short_one_is_bridged(save):
    assert read_traces(FILES / "trace-dropout.csv").dbm[0].tolist() == [-70] * 5 + [-156] * 60 + [-70] * 5
    short = save("time,RSRP", *(f"{second},{-70 if second in (0, 6) else -200}" for second in range(7)))
    assert read_traces(short).dbm[0].tolist() == [-70] * 7


@pytest.mark.parametrize("name", ["trace-level.txt", "trace-zone-name.csv"])
def test_other_loggers(name):
    assert read_traces(FILES / name).dbm[0].tolist() == list(range(-80, -100, -1))


def test_a_zone_that_changes_its_name_keeps_the_order(save):
    path = save("time,a_rsrp,b_rsrp", "2024-11-03 01:00:00 EST,-81,-91", "2024-11-03 01:59:59 EDT,-80,-90")
    with refused("choose with --signal-column TITLE"):
        read_traces(path)
    assert read_traces(path, Columns(signal="b_rsrp")).dbm[0].tolist() == [-90, -91]


def test_opencellid_has_fixed_columns(save, tmp_path):
    (packed := tmp_path / "262.csv.gz").write_bytes(gzip.compress((FILES / "sites-no-header.csv").read_bytes()))
    expected = [[52.5 + 0.005 * k, 13.4 + 0.01 * k] for k in range(6)]
    assert read_positions(packed).degrees == pytest.approx(np.array(expected))
    with refused("has no header, and is not from OpenCelliD"):
        read_positions(save(",".join("1" * 14)))
    with refused("needs a column 'latitude', but has no header"):
        read_positions(save("52.5,13.4"))


@pytest.mark.parametrize("text", ["", " \n# Nothing yet.\n"])
def test_an_empty_scenario_file_is_refused(save, text):
    with refused("is empty"):
        load_scenario(save(text))
