"""Records what this release writes, for every later release to open. Run it once, when a release is final.

    python tests/service/releases/record.py

It fills the folder named after the release with a database, an export of each deployment in it, what the service
said of them, a saved `Learner` of each kind, and the OpenAPI document. A shipped release's folder is never changed.
"""

import io
import json
import lzma
import tempfile
from pathlib import Path

import httpx

from mecbo import Learner
from mecbo.hosting import KINDS
from mecbo_api._deployments.keys import create_key
from mecbo_api._deployments.service import Service
from mecbo_api._process import local_server
from mecbo_api._store.opening import back_up, open_database
from mecbo_api._store.snapshots import RELEASE

LOG = b"slot,device,target,power_w,cpu_hz,cost\n0,cam-1,north,0.1,1e8,1.3\n1,cam-1,local,0.1,1e8,1.5\n"


def play(service, id, example, slots):
    for _ in range(slots):
        service.observe(id, service.suggest(id, example["context"])["suggestion"], **example["feedback"])


def fill(url):
    """Each kind with its whole history, and each with a snapshot that stands for dropped history."""
    with Service(open_database(url)) as service, Service(open_database(url), retain=100) as trimming:
        for name, kind in KINDS.items():
            example = kind.examples
            trimming.create(f"{name}-trimmed", example["problem"], seed=1)
            play(trimming, f"{name}-trimmed", example, 155)
            service.create(name, example["problem"], seed=1)
            play(service, name, example, 55)
            service.observe(name, service.suggest(name, example["context"])["suggestion"], failed=True)
            service.suggest(name, example["context"], request_id="left-open", slot=100)
        service.learn_log("offloading", LOG)
        service.change_problem(
            "offloading", KINDS["offloading"].examples["problem"] | {"stations": ["north", "south", "east"]}
        )


def record(folder):
    def write(name, data):
        (folder / f"{name}.xz").write_bytes(lzma.compress(data))

    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        url, said = f"sqlite:///{scratch}/live.db", {}
        fill(url)
        with Service(open_database(url)) as service:
            for id in (item["id"] for item in service.list()["items"]):
                service.export(id, file := io.BytesIO())
                write(f"{id}.jsonl", file.getvalue())
                deployment = service.get(id)
                example = KINDS[deployment["kind"]].examples
                said[id] = {
                    "deployment": deployment,
                    "history": service.history(id, limit=1000)["items"],
                    "example": example,
                }
            key = create_key(service.database, "fixture", read_only=True)
        write("said.json", json.dumps({"deployments": said, "key": key, "log": LOG.decode()}).encode())
        back_up(url, Path(scratch, "copy.db"))
        write("mecbo.db", Path(scratch, "copy.db").read_bytes())
        for name, kind in KINDS.items():
            learner = Learner(kind.examples["problem"], seed=1)
            for _ in range(20):
                learner.observe(learner.suggest(kind.examples["context"]), **kind.examples["feedback"])
            learner.save(Path(scratch, "learner"))
            write(f"{name}.learner", Path(scratch, "learner").read_bytes())
    with local_server() as server:
        document = httpx.get(f"{server.url}/openapi.json", timeout=60, trust_env=False).json()
    write("openapi.json", json.dumps(document).encode())


if __name__ == "__main__":
    record(Path(__file__).with_name(RELEASE))
