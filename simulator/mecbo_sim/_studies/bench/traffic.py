"""Slots sent to the real server and to the empty routes in turn, by a client that costs far less than either."""

import asyncio
import json
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle
from typing import NamedTuple
from urllib.parse import urlsplit

import numpy as np

from mecbo.typing import Floats, Json
from mecbo_api import Client
from mecbo_api.server import local_server
from mecbo_sim._runs.summary import Measured, ratio
from mecbo_sim._studies.bench.servers import empty_server, scratch_database
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.catalog import load_scenario

MAX_CONNECTIONS = 32
MAX_SLOTS_A_ROUND = 20_000
STALLED_S = 120
_LENGTH = re.compile(rb"(?i)\r\ncontent-length: *(\d+)")


class Round(NamedTuple):
    slot_s: Floats
    """How long each slot's two calls took."""
    elapsed_s: float
    client_cpu_s: float

    @property
    def rate(self) -> float:
        return len(self.slot_s) / self.elapsed_s


class Contest(NamedTuple):
    real: list[Round]
    empty: list[Round]

    def share_of_rate(self) -> Measured:
        return ratio([each.rate for each in self.real], [each.rate for each in self.empty])

    def slowdown(self) -> Measured:
        return ratio([each.slot_s.mean() for each in self.real], [each.slot_s.mean() for each in self.empty])


class Workload:
    """The five devices of `battery`. A table of costs stands in for its physics, which would slow the client."""

    def __init__(self) -> None:
        world = load_scenario("battery").world(0)
        self._contexts = cycle([world.step() for _ in range(256)])
        self._noise = cycle(np.random.default_rng(0).lognormal(0, 0.1, 1021).tolist())
        self.problem = world.problem
        self._price = {name: 1 + index / 4 for index, name in enumerate([*self.problem["stations"], "local"])}

    def context(self) -> Json | None:
        return next(self._contexts)

    def cost(self, decision: Json) -> float:
        return next(self._noise) * sum(self._price[action["target"]] for action in decision.values())


class Servers(NamedTuple):
    real: str
    empty: str

    def contest(self, study: Study, deployments: int) -> Contest:
        """Rounds alternate between the servers, so that whatever else the machine does falls on both."""
        workload = Workload()
        ids = [f"load-{deployments}-{index}" for index in range(deployments)]
        with Client(self.real) as client:
            for seed, id in enumerate(ids):
                client.create(id, workload.problem, seed=seed)
        slots, seconds = study.slots(MAX_SLOTS_A_ROUND), study.size(0.5, 1.0)
        for url in self:
            asyncio.run(drive(url, ids, workload, max(deployments, study.slots(50)), STALLED_S / 2))
        contest = Contest([], [])
        for _ in range(study.size(3, 10)):
            for url, rounds in zip(self, contest, strict=True):
                rounds.append(asyncio.run(drive(url, ids, workload, slots, seconds)))
            # A round may end before every deployment's turn, so the next starts where it left off.
            turn = len(contest.real[-1].slot_s) % deployments
            ids = ids[turn:] + ids[:turn]
        return contest


@contextmanager
def servers(postgres: str | None = None) -> Iterator[Servers]:
    """Both on loopback, each one process with a store of its own. The real one runs with its logs."""
    with (
        scratch_database(postgres) as real_db,
        scratch_database(postgres) as empty_db,
        empty_server(empty_db) as empty,
        local_server("--no-warm-up", db=real_db) as real,
    ):
        yield Servers(real.url, empty)


async def drive(url: str, ids: list[str], workload: Workload, slots: int, seconds: float) -> Round:
    """Each connection plays its own deployments in turn, without a pause, until the slots or the time run out."""
    address, taken = urlsplit(url), []
    width = min(len(ids), MAX_CONNECTIONS)
    connections = [await asyncio.open_connection(address.hostname, address.port) for _ in range(width)]
    tickets = iter(range(slots))

    async def play(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, own: list[str]) -> None:
        async def post(path: str, message: Json) -> Json:
            body = json.dumps(message).encode()
            head = f"POST {path} HTTP/1.1\r\nHost: {address.netloc}\r\nContent-Type: application/json\r\n"
            writer.write(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)
            header = await reader.readuntil(b"\r\n\r\n")
            length = _LENGTH.search(header)
            answer = await reader.readexactly(int(length[1]) if length else 0)
            if not header.startswith(b"HTTP/1.1 200"):
                raise ConnectionError(f"{path} failed under load: {header[9:12].decode()} {answer[:300].decode()}")
            return json.loads(answer)

        for id, _ in zip(cycle(own), tickets, strict=False):
            begun = time.perf_counter()
            answer = await post("/suggest", {"deployment": id, "context": workload.context()})
            cost = workload.cost(answer["decision"])
            await post("/observe", {"deployment": id, "suggestion": answer["suggestion"], "cost": cost})
            taken.append(time.perf_counter() - begun)
            if begun + taken[-1] > start + seconds:
                return

    start, cpu_start = time.perf_counter(), time.thread_time()
    try:
        players = (play(*connection, ids[first::width]) for first, connection in enumerate(connections))
        await asyncio.wait_for(asyncio.gather(*players), seconds + STALLED_S)
    except (asyncio.IncompleteReadError, TimeoutError) as error:
        raise ConnectionError(f"The server at {url} stopped answering under load.") from error
    finally:
        for _, writer in connections:
            writer.close()
    return Round(np.array(taken), time.perf_counter() - start, time.thread_time() - cpu_start)
