"""History is stored packed, and comes back to the letter."""

import io
import json
import random

from hypothesis import example, given, settings
from hypothesis import strategies as st
from sqlalchemy import text

from mecbo_api._json import dump
from mecbo_api._store.packing import from_stored, pack, to_stored, unpack
from support.calls import offloading, whole_history

NUMBER_LIKE = st.text("0123456789.-e,:[%", max_size=30) | st.floats().map(lambda number: f":{number!r}0")
VALUES = st.recursive(
    st.floats() | st.floats(-1e16, 1e16) | st.floats(0, 1e-3) | st.integers() | st.text() | NUMBER_LIKE,
    lambda inner: st.lists(inner) | st.dictionaries(st.text() | NUMBER_LIKE, inner),
    max_leaves=20,
)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(VALUES)
@example([0.1 + 0.2] * 3 + [":0.10000000000000001", ",1.2345678901e5", "%b%", "\0\2"])
def test_any_value_comes_back_to_the_letter(value):
    for written in (dump(value), json.dumps(value, separators=(",", ":"))):
        for binary in (True, False):
            stored = to_stored(written, binary)
            assert from_stored(stored) == written
            assert to_stored(stored, binary) == stored


def test_what_this_release_packed_will_always_unpack():
    written = b'{"cost":0.00012345678901234,"low":-123456789012345.67,"high":1e-7,"name":"caf\xc3\xa9"}'
    packed = "01c3296798aa6baea3949708363e3931edf04aa55a26fb430a77002e128521be8318770adea36b"
    assert unpack(bytes.fromhex(packed)) == written == unpack(pack(written))


def test_two_hundred_devices_take_under_a_quarter_of_their_text(open_service, sqlite_url):
    service, chance, devices = open_service(sqlite_url), random.Random(1), [f"d{n}" for n in range(200)]
    service.create("d", offloading(devices), "mab")

    def room():
        return service.database.all(text("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"))

    [(before,)] = room()
    for _ in range(40):  # too few for a snapshot
        context = {name: {"bits": chance.gauss(4e6, 1e5), "cycles": chance.gauss(1e9, 1e7)} for name in devices}
        costs = {name: {"cost": chance.gauss(0.25, 0.02)} for name in devices}
        service.observe("d", service.suggest("d", {"devices": context})["suggestion"], cost=50, devices=costs)
    service.export("d", file := io.BytesIO())
    [(after,)], plain = room(), len(dump(whole_history(service, "d")))
    assert max(after - before, file.tell()) < plain / 4
