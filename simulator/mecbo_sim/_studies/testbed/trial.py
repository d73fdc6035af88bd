"""One contender's run through a plan, in a process of its own, with its own workers.

The process is given a folder that holds the trial. It sets up, prints a line, reads the moment to start, runs, and
leaves the result in the folder.
"""

import asyncio
import gc
import os
import pickle
import shutil
import signal
import sys
import threading
import time
from contextlib import AsyncExitStack, ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import NamedTuple

import httpx

from mecbo import Learner
from mecbo.typing import Json
from mecbo_api import AsyncDispatcher, AsyncDispatchTransport, Client
from mecbo_api.server import LocalServer, local_server
from mecbo_sim._studies.testbed.balancers import BALANCERS, true_weights
from mecbo_sim._studies.testbed.fleet import Fleet, sleep_until
from mecbo_sim._studies.testbed.frames import FULL
from mecbo_sim._studies.testbed.generator import (
    TO_A_WORKER,
    ConnectionStack,
    Request,
    Send,
    generate,
    post,
    post_with_knob,
)
from mecbo_sim._studies.testbed.network import linked_hosts, loopback_host
from mecbo_sim._studies.testbed.plan import ATTEMPTS, Plan

EMBEDDED, OVER_HTTP = "embedded", "over HTTP"
SERVICE_DEAD = (0.3, 0.6)
"""In an outage, the shares of the run at which the service is killed and started again."""
_DEPLOYMENT = "testbed"


class Contender(NamedTuple):
    name: str
    through: str
    """`EMBEDDED`, `OVER_HTTP` or a key of `BALANCERS`."""
    weighted: bool = False
    resolution: int = FULL
    problem: Json | None = None
    """What mecbo's problem has beside its targets. With it, mecbo sets the resolution."""
    controller: Json | None = None
    outage: bool = False


@dataclass(frozen=True)
class Trial:
    plan: Plan
    contender: Contender
    is_isolated: bool


class Result(NamedTuple):
    requests: list[Request]
    generator_cpu_s: float
    counts: dict[str, int]
    """The dispatcher's, if there is one."""


class _Stage:
    """All that a trial starts. The two stacks stop it."""

    def __init__(self, trial: Trial, folder: Path, stack: ExitStack, clients: AsyncExitStack) -> None:
        self._plan, self._contender = trial.plan, trial.contender
        self._folder, self._stack, self._clients = folder, stack, clients
        count = len(trial.plan.workers)
        hosts = linked_hosts(stack, count) if trial.is_isolated else [loopback_host(stack) for _ in range(count)]
        self._fleet = Fleet(stack, trial.plan, hosts)
        self._dispatcher: AsyncDispatcher | None = None

    async def connect(self) -> Send:
        contender, hosts = self._contender, self._fleet.hosts
        if contender.through in BALANCERS:
            weights = true_weights(self._plan.workers) if contender.weighted else {}
            upstreams = [(host, weights.get(name, 1)) for name, host in hosts.items()]
            url = BALANCERS[contender.through].start(self._stack, self._folder, upstreams)
            return partial(post, await self._client(url, timeout=None), contender.resolution)
        urls = {name: host.url for name, host in hosts.items()}
        self._dispatcher = await self._clients.enter_async_context(self._new_dispatcher(list(urls)))
        await self._dispatcher.ready()
        if contender.problem:
            return partial(post_with_knob, self._dispatcher, {name: await self._client(urls[name]) for name in urls})
        transport = AsyncDispatchTransport(urls, self._dispatcher, attempts=ATTEMPTS, repeatable=["POST"])
        return partial(post, await self._client(next(iter(urls.values())), transport=transport), FULL)

    async def run(self, send: Send, start: float) -> Result:
        mishaps = [asyncio.to_thread(self._fleet.inflict, self._plan.faults, start)]
        if self._contender.outage:
            mishaps.append(asyncio.to_thread(self._kill_and_restart_service, start))
        cpu_s = time.process_time()
        requests, _ = await asyncio.gather(generate(self._plan, send, start), asyncio.gather(*mishaps))
        cpu_s = time.process_time() - cpu_s
        if self._dispatcher is None:
            return Result(requests, cpu_s, {})
        await self._dispatcher.close()
        return Result(requests, cpu_s, self._dispatcher.counts._asdict())

    def _new_dispatcher(self, targets: list[str]) -> AsyncDispatcher:
        contender, seed = self._contender, self._plan.seed
        problem = {"kind": "tasks", "targets": targets, **(contender.problem or {})}
        if contender.through == EMBEDDED:
            return AsyncDispatcher(Learner(problem, contender.controller, seed=seed))
        self._service_port = loopback_host(self._stack).port
        self._service = self._start_service()
        with Client(self._service.url, api_key="") as client:
            _warm_up(client)
            client.create(_DEPLOYMENT, problem, contender.controller, seed)
        return AsyncDispatcher(problem, server=self._service.url, deployment=_DEPLOYMENT, api_key="")

    def _start_service(self) -> LocalServer:
        return self._stack.enter_context(local_server(db=f"sqlite:///{self._folder}/mecbo.db", port=self._service_port))

    def _kill_and_restart_service(self, start: float) -> None:
        killed, restarted = (start + share * self._plan.seconds for share in SERVICE_DEAD)
        sleep_until(killed)
        self._service.process.kill()
        sleep_until(restarted)
        self._start_service()

    async def _client(
        self, url: str, timeout: httpx.Timeout | None = TO_A_WORKER, transport: httpx.AsyncBaseTransport | None = None
    ) -> httpx.AsyncClient:
        client = httpx.AsyncClient(base_url=url, timeout=timeout, transport=transport or ConnectionStack())
        return await self._clients.enter_async_context(client)


def _warm_up(client: Client) -> None:
    """A service that has been running has loaded its code. The trial's own deployment still starts from nothing."""
    client.create("warm-up", {"kind": "tasks", "targets": ["a", "b"]})
    for outcome in ("ok", "timeout", "ok"):
        client.observe("warm-up", client.suggest("warm-up")["suggestion"], outcome=outcome, metrics={"delay_s": 1})


async def _play(trial: Trial, folder: Path, cues: SimpleQueue[str]) -> Result:
    with ExitStack() as stack:
        async with AsyncExitStack() as clients:
            stage = _Stage(trial, folder, stack, clients)
            send = await stage.connect()
            gc.collect()
            gc.freeze()  # a full collection of NumPy and the rest would stall the generator
            print(flush=True)
            return await stage.run(send, float(await asyncio.to_thread(cues.get)))


def _end_with_parent(folder: Path, cues: SimpleQueue[str]) -> None:
    """Standard input closes however the parent ends. All that the trial started is in its process group."""
    while line := os.read(sys.stdin.fileno(), 64):
        cues.put(line.decode())
    shutil.rmtree(folder, ignore_errors=True)
    os.killpg(os.getpid(), signal.SIGKILL)


def main(folder: Path) -> None:
    cues: SimpleQueue[str] = SimpleQueue()
    watchman = threading.Thread(target=_end_with_parent, args=(folder, cues), daemon=True)
    watchman.start()
    result = asyncio.run(_play(pickle.loads((folder / "trial").read_bytes()), folder, cues))
    (folder / "unfinished").write_bytes(pickle.dumps(result))
    (folder / "unfinished").rename(folder / "result")
    watchman.join()  # the folder must go even if the parent is killed from now on
