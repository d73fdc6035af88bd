"""Export and import."""

import base64
import hashlib
import io
import json
import time
import tracemalloc
import zipfile
import zlib

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sqlalchemy import select

from mecbo import InvalidInput
from mecbo_api._deployments import exports, imports
from mecbo_api._deployments.exports import BLOCKS
from mecbo_api._errors import Conflict, NotFound
from mecbo_api._store import lifecycle
from mecbo_api._store.packing import pack, unpack
from mecbo_api._store.tables import deployments, records
from support.calls import LOG, assert_problem, offloading, play, whole_history
from support.server import wait_until


def exported(service, id="d"):
    file = io.BytesIO()
    service.export(id, file)
    return file.getvalue()


def eventful(service, slots):
    """Returns a suggestion that is still open."""
    service.create("d", offloading(), "witness", 5)
    service.learn_log("d", LOG)
    play(service, "d", slots)
    left_open = service.suggest("d", request_id="r")
    service.change_problem("d", offloading("abc"))
    service.observe("d", service.suggest("d")["suggestion"], failed=True)
    play(service, "d", 2)
    return left_open


def resealed(lines):
    body = b"".join(json.dumps(line).encode() + b"\n" for line in lines)
    return body + b'{"sha256":"%s"}\n' % hashlib.sha256(body).hexdigest().encode()


def row_by_row(data):
    """An export's lines without their checksum, with each row on a line of its own, as version 1 has them."""
    for line in map(json.loads, data.splitlines()[:-1]):
        if (name := next(iter(line))) in BLOCKS:
            columns = [json.loads(unpack(base64.b64decode(each))) for each in line[name].values()]
            yield from ({name[:-1]: dict(zip(line[name], row, strict=True))} for row in zip(*columns, strict=True))
        elif name == "deflated":
            yield {"state": base64.b64encode(zlib.decompress(base64.b64decode(line[name]))).decode()}
        else:
            yield line


def first(lines, name, **fields):
    return next(line[name] for line in lines if name in line and fields.items() <= line[name].items())


@pytest.fixture
def data(unbroken):
    eventful(unbroken, 3)
    return exported(unbroken)


def assert_refused(service, data, words):
    with pytest.raises(InvalidInput, match=words):
        service.import_(io.BytesIO(data), "copy")
    assert service.database.all(select(deployments.c.id)) == [("d",)]
    assert len(service.database.all(select(records.c.deployment).distinct())) == 1


def test_a_deployment_moves_between_databases_unchanged(open_service, sqlite_url, postgres_url, unbroken):
    left_open, there, back = eventful(unbroken, 60), open_service(postgres_url), open_service(sqlite_url)
    assert there.import_(io.BytesIO(exported(unbroken))) == unbroken.get("d")
    back.import_(io.BytesIO(exported(there)))
    assert exported(back) == exported(unbroken)
    assert whole_history(back, "d") == whole_history(unbroken, "d")
    for each in (there, back, unbroken):
        assert each.suggest("d", request_id="r") == left_open
        assert each.learn_log("d", LOG)["learned"] == 0
        each.observe("d", left_open["suggestion"], cost=4)
    assert play(there, "d", 5) == play(back, "d", 5) == play(unbroken, "d", 5)


def test_a_copy_beside_its_source_goes_its_own_way(unbroken, data):
    with pytest.raises(Conflict):
        unbroken.import_(io.BytesIO(data))
    unbroken.import_(io.BytesIO(data), "copy")
    ours, theirs = unbroken.suggest("d"), unbroken.suggest("copy")
    assert ours["decision"] == theirs["decision"]
    with pytest.raises(NotFound):
        unbroken.observe("copy", ours["suggestion"], cost=1)


def test_a_truncated_or_edited_export_creates_nothing(unbroken, data):
    for end in (0, 1, 200, len(data) // 2, data.rindex(b'{"sha256"'), len(data) - 1):
        assert_refused(unbroken, data[:end], "export")
    assert_refused(unbroken, data.replace(b'"seed":5', b'"seed":6'), "checksum")
    assert_refused(unbroken, data + b"\n", "checksum")
    assert_refused(unbroken, data.replace(b'"version":2', b'"version":3'), "version 3.*upgrade")


def test_an_import_that_takes_days_is_not_cleared_out_as_abandoned(open_service, sqlite_url, data, monkeypatch):
    service, audit, later = open_service(sqlite_url), imports.audit, time.time() + 2 * lifecycle._GRACE_S

    def audit_days_later(*arguments):
        monkeypatch.setattr(time, "time", lambda: later)
        wait_until(lambda: service.database.first(select(deployments)).claimed_until > later)
        service.tidy()
        audit(*arguments)

    monkeypatch.setattr(lifecycle, "_RENEWAL_S", 0.01)
    monkeypatch.setattr(imports, "audit", audit_days_later)
    assert service.import_(io.BytesIO(data))["id"] == "d"


def with_zip_bomb(lines):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("tree.npy", bytes(10**7))
    next(line for line in lines if "state" in line)["state"] = base64.b64encode(buffer.getvalue()).decode()
    first(lines, "snapshot")["sha256"] = hashlib.sha256(buffer.getvalue()).hexdigest()


FORGERIES = {
    "lacks some of its records": lambda lines: lines.remove({"record": first(lines, "record", position=3)}),
    "repeats": lambda lines: lines.append({"suggestion": first(lines, "suggestion")}),
    "stray feedback": lambda lines: lines.remove({"suggestion": first(lines, "suggestion")}),
    "lacks its problem": lambda lines: lines.remove({"problem": first(lines, "problem")}),
    "miscounts": lambda lines: first(lines, "deployment").update(observations=0),
    "after its last slot": lambda lines: first(lines, "deployment").update(next_slot=1),
    "controller.kind": lambda lines: first(lines, "deployment").update(controller="os:system"),
    "cost: must be a valid number": lambda lines: first(lines, "record", type="observation").update(body={"cost": "x"}),
    "no device 'z'": lambda lines: first(lines, "suggestion").update(context={"devices": {"z": {}}}),
    "not JSON": lambda lines: first(lines, "suggestion").update(memo="{"),
    "damaged snapshot": with_zip_bomb,
    "line 3: holds a damaged": lambda lines: lines.insert(
        2, {"deflated": base64.b64encode(zlib.compress(bytes(10**7))).decode()}
    ),
    "holds no deployment": lambda lines: lines.__delitem__(slice(1, None)),
}


@pytest.mark.parametrize("words", FORGERIES)
def test_a_forgery_with_a_good_checksum_creates_nothing(unbroken, data, words):
    lines = list(row_by_row(data))
    FORGERIES[words](lines)
    assert_refused(unbroken, resealed(lines), words)


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (b"\x01 not deflated", "is damaged"),
        (pack(b"[0.123456789012]")[:-1], "is damaged"),
        (pack(b"[" + b" " * 2**20 + b"]"), "more than a line may hold"),
        (pack(b"[0]"), "as many values of each field"),
        (pack(b"7"), "as many values of each field"),
        (pack(b"[0,"), "is not JSON"),
    ],
    ids=["noise", "cut short", "a bomb", "too few", "no array", "no JSON"],
)
def test_a_forged_block_creates_nothing(unbroken, data, column, words, monkeypatch):
    monkeypatch.setattr(imports, "_LONGEST_LINE", 2**20)
    lines = [json.loads(line) for line in data.splitlines()[:-1]]
    first(lines, "suggestions")["slot"] = base64.b64encode(column).decode()
    assert_refused(unbroken, resealed(lines), words)


@settings(max_examples=300, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(choose=st.data())
def test_any_forged_value_is_refused_or_leaves_a_working_deployment(unbroken, data, choose):
    lines = list(row_by_row(data))
    line = choose.draw(st.sampled_from(range(1, len(lines))))
    holder, key = lines[line], next(iter(lines[line]))
    while isinstance(holder[key], dict) and holder[key] and choose.draw(st.integers(0, 4)):
        holder, key = holder[key], choose.draw(st.sampled_from(list(holder[key])))
    holder[key] = choose.draw(
        st.sampled_from([None, 0, 1, -1, 2**53, 10**30, float("nan"), "", "\0", "\ud800", [], {}])
    )
    try:
        unbroken.import_(io.BytesIO(resealed(lines)), "copy")
    except InvalidInput:
        assert unbroken.list()["total"] == 1
        return
    json.dumps([unbroken.list(), whole_history(unbroken, "copy")], allow_nan=False)
    unbroken.import_(io.BytesIO(exported(unbroken, "copy")), "again")
    if unbroken.get("copy")["next_slot"] < 2**53:
        play(unbroken, "copy", 1)
    unbroken.delete("copy")
    unbroken.delete("again")


@pytest.mark.parametrize("media_type", ["application/json", "application/x-www-form-urlencoded", "text/plain"])
def test_the_routes_take_any_media_type(api, data, deployment_id, media_type):
    send = {"params": {"id": deployment_id}, "content": data, "headers": {"Content-Type": media_type}}
    response = api.post("/deployments/import", **send)
    assert response.status_code == 201
    again = api.get(f"{response.headers['location']}/export").content
    assert again.splitlines()[2:-1] == data.splitlines()[2:-1]
    assert_problem(api.post("/deployments/import", **send), 409, deployment_id)
    assert_problem(api.post("/deployments/import", content=data[:-9]), 422, "cut short")


def test_a_deployment_may_be_called_import(api):
    assert api.post("/deployments", json={"id": "import", "problem": offloading()}).status_code == 201
    data = api.get("/deployments/import/export").content
    assert api.delete("/deployments/import").status_code == 204
    assert api.post("/deployments/import", content=data).status_code == 201
    assert api.get("/deployments/import").json()["id"] == "import"


def test_a_long_export_streams_and_one_that_is_given_up_frees_its_turn(api, deployment_id):
    controller = {"kind": "witness", "ballast": 12 * 2**20}
    api.post("/deployments", json={"id": deployment_id, "problem": offloading(), "controller": controller})
    api.put(f"/deployments/{deployment_id}/problem", json=offloading("abc")).raise_for_status()  # takes a snapshot
    with api.stream("GET", path := f"/deployments/{deployment_id}/export") as given_up:
        assert next(given_up.iter_bytes()).startswith(b'{"format"')
    with api.stream("GET", path) as response:
        copy = api.post("/deployments/import", params={"id": f"{deployment_id}-2"}, content=response.iter_bytes())
        assert response.num_bytes_downloaded > 2 * 2**20
    assert copy.json()["learned"] == api.get(f"/deployments/{deployment_id}").json()["learned"]


def test_export_and_import_need_no_more_memory_for_a_longer_history(open_service, sqlite_url, tmp_path, monkeypatch):
    monkeypatch.setattr(exports, "_BLOCK_TEXT", 2**12)
    monkeypatch.setattr(lifecycle, "_STEP", 20)
    service, peaks = open_service(sqlite_url), []
    for slots in (100, 100, 1_000):  # the first only warms caches up
        service.create(id := f"d{len(peaks)}", offloading(), "witness")
        service.learn_log(id, LOG.splitlines()[0] + b"".join(b"\n%d,a,north,0.05,5e8,1" % n for n in range(slots)))
        with (tmp_path / id).open("wb+") as file:
            tracemalloc.start()
            try:
                service.export(id, file)
                service.import_(file, f"{id}-copy")
                peaks.append(tracemalloc.get_traced_memory()[1])
            finally:
                tracemalloc.stop()
    assert peaks[2] < 2 * peaks[1]
