"""The table reader: every way of saving a table gives the clean result, or a message that names the cause."""

import csv
import gzip
import io
import re
import zipfile
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from mecbo import InvalidInput
from mecbo.tables import TIME_COLUMNS, Layout, NameMatcher, read_numbers, read_table, read_times, safe_cell

LAYOUT = Layout({"name": ["name"], "power": ["power_w"], **TIME_COLUMNS}, required=[["power"]])
CLEAN = "name,power_w,note\nCafé,0.5,a\nnorth,-1250.25,b\nsouth,1.125,c\n"
NAMES = ["Café", "north", "south"]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def table_of(text, **options):
    return read_table(text.encode() if isinstance(text, str) else text, "t.csv", LAYOUT, **options)


def refused(message):
    return pytest.raises(InvalidInput, match=re.escape(message))


def numbers(*cells, separator=";", **options):
    lines = [f"name{separator}power_w", *(f'x{separator}"{cell}"' for cell in cells)]
    return read_numbers(table_of("\n".join(lines)), "power", **options).tolist()


def times(*cells, title="time", **options):
    lines = [f"{title};power_w", *(f"{cell};1" for cell in cells)]
    return read_times(table_of("\n".join(lines)), **options).tolist()


def unix(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{name: CLEAN.encode(name) for name in ("cp1252", "mac-roman", "cp850")},
    "two marks": "\ufeff\ufeff" + CLEAN,
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "semicolons": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1250", "1.250"),
    "tabs": CLEAN.replace(",", "\t"),
    "unicode text": SEMICOLONS.replace(";", "\t").encode("utf-16"),
    "bars": CLEAN.replace(",", "|"),
    "sep line": "sep=;\n" + SEMICOLONS,
    "rare separator": "sep=^\n" + CLEAN.replace(",", "^"),
    "titles": 'Power (W)\n"Exported; by me, today\nname,Ann\n\n' + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n \n"),
    "comments": CLEAN.replace("\nnorth", "\n# moved, in May\nnorth"),
    "upper case": CLEAN.upper(),
    "words": CLEAN.replace("power_w", "Power (W)"),
    "spaces": CLEAN.replace(",", " ,\xa0 "),
    "quotes": re.sub("[^,\n]+", r'"\g<0>"', CLEAN).replace(",", ", "),
    "line break in a cell": CLEAN.replace(",b", ',"b,\n""b"""'),
    "margins": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "empty last cells left out": CLEAN.replace(",b", ""),
    "joined files": CLEAN.replace("south", "\ufeffName,power_w,note\nsouth"),
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_clean_result(way):
    table = table_of(SAVED[way], names=NAMES)
    assert list(map(NameMatcher(NAMES, "device"), table.cells["name"])) == NAMES
    assert read_numbers(table, "power").tolist() == [0.5, -1250.25, 1.125]


def workbook():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    return buffer.getvalue()


FAULTS = {
    "t.csv: is empty": " \n",
    "has a header but no rows": "name,power_w\n,\n",
    "is a spreadsheet": workbook(),
    "is an Excel workbook": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    "is a gzip archive that is damaged or cut short": gzip.compress(CLEAN.encode())[:-9],
    "a gzip archive inside another": gzip.compress(gzip.compress(CLEAN.encode())),
    "binary or damaged": bytes(range(256)),
    "starts as UTF-16 but is damaged": CLEAN.encode("utf-16")[:-1],
    "looks like JSON": '[{"name": "a", "power_w": 1}]',
    "looks like HTML": "<table><tr><td>power_w</td></tr></table>",
    "row 2: the header needs a column 'power_w', but holds only 'name, power (hp)'": "Log\nname,power (hp)\na,1\n",
    "columns 1 and 2 are both 'power_w'": "power_w,POWER_W\n1,2\n",
    "row 2: has 4 cells, but the header has 3": CLEAN.replace("0.5", "0,5"),
    "row 2: has 4 cells, but the header has 3; put": "name,power_w,note\na,0,5,\nb,1,\n",
    "row 3: opens a double quote": CLEAN.replace(",b", ',"b'),
    "row 2: opens a double quote": CLEAN.replace(",a", ',"a').replace(",c", ',"c'),
    "row 4: has only 2 of the header's 3 cells": CLEAN[:-5],
    "row 3: has only 2 of": "name,power_w,note\na,1,\n2,7\n",
    "row 6, column 'power_w': '#DIV/0!' is not a number": 'Title\n\nname,power_w\n"a\nb",1\nc,#DIV/0!\n',
    "row 3, column 'power_w': '#REF!' is not": "power_w\n1\n#REF!\n",
    "row 2, column 'power_w': has no value": "name,power_w\na,NaN\n",
    "limit of 1,000 columns": "power_w" + ",x" * 1000 + "\n1\n",
    "limit of 100,000 characters": "power_w\n" + "1" * 100_001,
    "limit of 1,000,000 rows": "power_w\n" + "1\n" * 1_000_001,
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message):
    with refused(message):
        read_numbers(table_of(FAULTS[message]), "power")


def test_a_file_past_the_size_limit_is_refused():
    with refused("limit of 64 MiB"):
        table_of(bytes(64 * 2**20 + 1))


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[(cell, 1234567.5) for cell in ("1,234,567.5", "1.234.567,5", "1\u202f234\xa0567,5", "1'234'567.5")],
        *[(cell, 1234567.5) for cell in ("12,34,567.5", "1,2345675E+06")],
        *[(cell, -0.125) for cell in ("−0,125", "(0.125)", "0.125-", "-.125", "-$0.125", "'-0.125", "-０.１２５")],
    ],
)
def test_number_spellings(cell, value):
    assert numbers(cell) == [value]


@pytest.mark.parametrize("cell", ["inf", "1_000", "0x10", "1,2,3", "1 2", "5%", "10³", "5 mW", "true", "--1", "-1-"])
def test_what_is_no_number_is_refused(cell):
    with refused("is not a number"):
        numbers(cell)


def test_three_digits_after_a_mark_are_settled_by_the_file_or_refused():
    assert numbers("1.234", "0,5") == [1234, 0.5]
    assert numbers("1.234", "0.5") == [1.234, 0.5]
    assert numbers("1,234", "1,000,000") == [1234, 1e6]
    assert numbers("1.234", separator=",") == [1.234]
    assert numbers("37,815", high=90) == [37.815]
    assert read_numbers(table_of("power_w;other\n1,234;0,5\n"), "power").tolist() == [1.234]
    for unsettled in (["1.234", "12"], ["1.234", "0,5", "0.5"]):
        with refused("row 2, column 'power_w': '1.234' could be 1.234 or 1234"):
            numbers(*unsettled)
    with refused("could be"):
        read_numbers(table_of("power_w;address\n1.234;192.168.100.200\n"), "power")


@pytest.mark.parametrize(
    "cell",
    [
        *("2020-02-14 21:38:22", "2020-02-14T21:38:22.000Z", "2020-02-14T16:08:22-05:30", "2020-02-15 07:38:22 +1000"),
        *("2020.02.14_21.38.22", "2020/2/14 21:38:22", "2020-02-14_21-38-22", "20200214T213822", "20200214213822"),
        *("14/02/2020 21:38:22", "2/14/2020 9:38:22 PM", "2/14/20 9:38:22 p.m.", "14.02.20 21:38:22,0"),
        *("14-Feb-20 21:38:22", "February 14th, 2020 at 9:38:22pm", "Fri, 14 Feb 2020 21:38:22 GMT"),
        *("14/Feb/2020:21:38:22 +0000", "2020年2月14日 21:38:22", "1581716302", "1581716302000", "1581716302000000"),
    ],
)
def test_date_spellings(cell):
    assert times(cell) == [unix(2020, 2, 14, 21, 38, 22)]


def test_midnight_noon_and_a_date_column():
    assert times("2020-02-14", "2020-02-14 12:00 AM", "2020-02-13 24:00") == [unix(2020, 2, 14)] * 3
    assert times("14.02.2020;12:05 pm", title="Date;Time") == [unix(2020, 2, 14, 12, 5)]


def test_one_row_settles_day_and_month_for_the_column():
    assert times("01/02/2024", "13/02/2024")[0] == unix(2024, 2, 1)
    assert times("01/02/2024", "01/13/2024")[0] == unix(2024, 1, 2)
    assert np.diff(times("01/02/2024 10:00", "01/02/2024 10:01", order_only=True)).tolist() == [60]
    with refused("could be"):
        times("01/02/2024", "02/01/2024", order_only=True)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024"], "'01/02/2024' could be 01 February 2024 or 02 January 2024; write it like 2024-01-31"),
        (["14/02/20"], "could be 20 February 2014 or 14 February 2020"),
        (["13/02/2024", "02/13/2024"], "has the month first, but earlier rows have the day first"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], "has an offset from UTC"),
        (["2023-02-29"], "is not a date"),
        (["2024-01-01 25:00"], "is not a date"),
        (["2024-01-01 10:00 IST", "2024-01-01 11:00 CET"], "names a zone that is not known"),
        (["10:00:00"], "is a time with no date"),
        (["45366.5"], "could be seconds or a spreadsheet's count of days"),
    ],
)
def test_a_doubtful_time_is_refused(cells, message):
    with refused(message):
        times(*cells)


def test_a_title_can_say_that_times_are_seconds():
    assert times("45366.5", title="Time (s)") == [45366.5]


@pytest.mark.parametrize(
    ("name", "page"), [("Łódź", "cp1250"), ("Север", "cp1251"), ("表ソ", "cp932"), ("北站", "gbk"), ("북쪽", "cp949")]
)
def test_known_names_settle_the_code_page(name, page):
    data = f"name,power_w\n{name},1\n".encode(page)
    assert table_of(data, names=["Café", name]).cells["name"] == [name]


def test_utf8_with_a_stray_western_byte():
    data = "name,power_w\nСевер,1\n".encode() + "Café,2\n".encode("cp1252")
    assert table_of(data, names=["Café", "Север"]).cells["name"] == ["Север", "Café"]


def test_two_code_pages_that_both_fit_are_refused():
    with refused("names 'è' if it is in cp1252, but 'č' if in cp1250; save it as UTF-8"):
        table_of(b"name,power_w\n\xe8,1\n", names=["è", "č"])


def test_names_match_exactly_before_they_match_loosely():
    match = NameMatcher(["Cam", "cam", "Straße", "=1+1"], "device")
    assert [match(cell) for cell in ("cam", " Cam ", "STRASSE", safe_cell("=1+1"))] == ["cam", "Cam", "Straße", "=1+1"]
    with pytest.raises(ValueError, match="'CAM' could be 'Cam' or 'cam'"):
        match("CAM")


def test_safe_cells_keep_formulas_as_text_and_numbers_as_numbers():
    risky = ["=1+1", "+1", "-2+3", "@SUM(A1)", "\t=1", "  =1", "＝1", "'; --"]
    assert [safe_cell(text) for text in risky] == ["'" + text for text in risky]
    csv.writer(out := io.StringIO()).writerow(map(safe_cell, ["cam-1", -3.5, -2, np.float64(-1e-9), None]))
    assert out.getvalue() == "cam-1,-3.5,-2,-1e-09,\r\n"


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(st.lists(st.floats(-1e100, 1e100), max_size=5), st.sampled_from([(",", "."), (";", ","), ("\t", ",")]))
def test_any_number_comes_back_exactly(values, style):
    separator, mark = style
    assert numbers(*(repr(value).replace(".", mark) for value in [0.5, *values]), separator=separator) == [0.5, *values]


def test_a_damaged_file_is_read_or_refused_but_never_crashes():
    rng = np.random.default_rng(1)
    clean = "time,name,power_w\n13/02/2024 10:00,Café,0.5\n14/02/2024 9:00 PM,b,1e3\n".encode()
    alphabet = b'",;\t\r\n .-/:0019e#\x00\xff\xe9'
    read = 0
    for _ in range(1500):
        data = bytearray(clean)
        for place in rng.integers(len(clean) - 6, size=rng.integers(1, 4)):
            data[place : place + rng.integers(3)] = [alphabet[rng.integers(len(alphabet))]]
        with suppress(InvalidInput):
            table = table_of(bytes(data), names=NAMES)
            assert np.isfinite(read_numbers(table, "power")).all()
            assert "time" not in table or np.isfinite(read_times(table)).all()
            read += 1
    assert 0 < read < 1500


def spreadsheet(*rows):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def test_a_workbook_s_numbers_and_dates_are_never_in_doubt():
    table = table_of(spreadsheet(["time", "name", "power_w"], [datetime(2024, 2, 1, 9), "1,5", 1.234]))
    assert (read_times(table).tolist(), read_numbers(table, "power").tolist()) == ([unix(2024, 2, 1, 9)], [1.234])
    with refused("row 3, column 'power_w': 'high' is not a number"):
        read_numbers(table_of(spreadsheet(["power_w"], [], ["high"])), "power")


def test_the_limits_hold_after_unpacking():
    with zipfile.ZipFile(padded := io.BytesIO(spreadsheet(["power_w"], [1])), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/more.xml", bytes(64 * 2**20), compresslevel=1)
    for packed in (gzip.compress(bytes(64 * 2**20 + 1), 1), padded.getvalue()):
        with refused("limit of 64 MiB once unpacked"):
            table_of(packed)
    with refused("limit of 3 rows"):
        table_of(spreadsheet(["power_w"], *[[1]] * 4), max_rows=3)
    with refused("limit of 1,000 columns"):
        table_of(spreadsheet(["power_w", *[None] * 1000, "far"]))


def test_serial_days_are_told_from_seconds_by_their_digits_or_their_title():
    assert times("45336.9016435185") == [unix(2024, 2, 14, 21, 38, 22)]
    assert times("45336", "45337", title="Date") == [unix(2024, 2, 14), unix(2024, 2, 15)]
    with refused("could be seconds or a spreadsheet's count of days"):
        times("45336.127", "45338.513")
