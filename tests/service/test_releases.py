"""What each release wrote, this one must open. It may decide differently, so no decision is compared."""

import copy
import io
import json
import lzma
from pathlib import Path

import pytest
from sqlalchemy import select

from mecbo import Learner
from mecbo.hosting import KINDS
from mecbo_api._deployments.keys import Keyring
from mecbo_api._store import sealing
from mecbo_api._store.snapshots import RELEASE
from mecbo_api._store.tables import deployments
from support.calls import whole_history
from support.openapi import breaking_changes

FOLDER = Path(__file__).with_name("releases")
RELEASES = sorted(file.parent.name for file in FOLDER.glob("*/said.json.xz"))


def read(release, name):
    return lzma.decompress((FOLDER / release / f"{name}.xz").read_bytes())


def assert_carries_on(service, said, caplog):
    for id, was in said["deployments"].items():
        now, example = service.get(id), was["example"]
        for name in was["deployment"].keys() - {"learned"}:
            assert now[name] == was["deployment"][name], name
        history = whole_history(service, id)
        for old, new in zip(was["history"], history, strict=True):
            assert old.items() <= new.items()
        for item in history:
            if item["status"] == "open":
                assert service.suggest(id, request_id=item["request_id"])["suggestion"] == item["suggestion"]
                service.observe(id, item["suggestion"], **example["feedback"])
        answer = service.suggest(id, example["context"])
        assert (answer["slot"], answer["decision"].keys()) == (now["next_slot"], example["decision"].keys())
        service.observe(id, answer["suggestion"], **example["feedback"])
    assert service.learn_log("offloading", said["log"].encode())["learned"] == 0
    assert [record.message for record in caplog.records if record.levelname == "ERROR"] == []


@pytest.mark.parametrize("release", RELEASES)
def test_its_database_opens(release, open_service, tmp_path, caplog, monkeypatch):
    (tmp_path / "old.db").write_bytes(read(release, "mecbo.db"))
    service, said = open_service(f"sqlite:///{tmp_path}/old.db"), json.loads(read(release, "said.json"))
    assert_carries_on(service, said, caplog)
    keyring = Keyring(service.database, None)
    keyring.refresh()
    assert keyring.stored_grant(said["key"].encode()).read_only

    monkeypatch.setattr(sealing, "UNSEALED", 0)
    monkeypatch.setattr(sealing, "BLOCK_SLOTS", 50)
    for row in service.database.all(select(deployments)):
        history = whole_history(service, row.id)
        assert sealing.seal_next(service.database, row._asdict())
        assert whole_history(service, row.id) == history


@pytest.mark.parametrize("release", RELEASES)
def test_its_exports_import(release, service, caplog):
    said = json.loads(read(release, "said.json"))
    for id in said["deployments"]:
        service.import_(io.BytesIO(read(release, f"{id}.jsonl")))
    assert_carries_on(service, said, caplog)


@pytest.mark.parametrize("file", sorted(FOLDER.glob("*/*.learner.xz")), ids=lambda file: str(file.relative_to(FOLDER)))
def test_its_saved_learners_load(file, tmp_path):
    (tmp_path / "learner").write_bytes(lzma.decompress(file.read_bytes()))
    learner = Learner.load(tmp_path / "learner")
    example = KINDS[learner.problem["kind"]].examples
    answer = learner.suggest(example["context"])
    assert (answer.slot, answer.decision.keys()) == (20, example["decision"].keys())
    learner.observe(answer, **example["feedback"])


@pytest.mark.parametrize("release", RELEASES)
def test_its_callers_still_work(release, api):
    changes = breaking_changes(json.loads(read(release, "openapi.json")), api.get("/openapi.json").json())
    # Answers lack these knobs only for a device that was declared without them, which no earlier caller could do.
    optional = (".power_w is no longer always given", ".cpu_hz is no longer always given")
    assert [each for each in changes if not each.endswith(optional)] == []


def test_this_release_is_recorded_with_every_kind():
    assert RELEASE in RELEASES, "run tests/service/releases/record.py"
    recorded = json.loads(read(RELEASE, "said.json"))["deployments"].values()
    assert {each["deployment"]["kind"] for each in recorded} == KINDS.keys()


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda shapes: shapes["Suggestion"]["properties"].pop("slot"), "200.slot is gone"),
        (lambda shapes: shapes["Receipt"]["properties"]["slot"].update(type="string"), "200.slot has another type"),
        (lambda shapes: shapes["SuggestCall"]["required"].append("context"), "body.context is now required"),
        (lambda shapes: shapes["Device"]["properties"]["id"].update(maxLength=9), "id has a tighter maxLength"),
    ],
)
def test_a_breaking_change_would_be_noticed(change, fault):
    old = json.loads(read(RELEASES[0], "openapi.json"))
    new = copy.deepcopy(old)
    change(new["components"]["schemas"])
    assert any(fault in each for each in breaking_changes(old, new))
