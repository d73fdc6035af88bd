"""What the HTTP benchmarks run against: a scratch database, and a server that does nothing but commit."""

import asyncio
import json
import multiprocessing
import signal
import socket
import tempfile
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from sqlalchemy import URL, Engine, create_engine, event, make_url, text
from sqlalchemy.exc import ArgumentError, DBAPIError

from mecbo import InvalidInput
from mecbo.hosting import require_extra


@contextmanager
def scratch_database(postgres: str | None) -> Iterator[str]:
    """The URL of an empty store: a temporary SQLite file, or a new schema that is dropped afterwards."""
    if postgres is None:
        with tempfile.TemporaryDirectory(prefix="mecbo-bench-") as folder:
            yield f"sqlite:///{folder}/bench.db"
        return
    url, schema = _postgres_url(postgres), f"mecbo_bench_{uuid.uuid4().hex}"
    administer(postgres, f"CREATE SCHEMA {schema}")
    try:
        options = f"{url.query.get('options', '')} -csearch_path={schema}".strip()
        yield url.update_query_dict({"options": options}).render_as_string(hide_password=False)
    finally:
        administer(postgres, f"DROP SCHEMA {schema} CASCADE")


def check_postgres(postgres: str) -> None:
    """Find out before the benchmarks that come first, not after them."""
    with scratch_database(postgres):
        pass


def _postgres_url(given: str) -> URL:
    with suppress(ArgumentError, ValueError):
        if (url := make_url(given)).get_backend_name() in ("postgresql", "postgres"):
            require_extra("psycopg", "postgres", "--postgres")
            return url.set(drivername="postgresql+psycopg")
    raise InvalidInput("--postgres", "must be postgresql://USER:PASSWORD@HOST/DATABASE")


def administer(db: str, statement: str) -> Any:
    """The first value of its answer, if it has one."""
    engine = _engine(db)
    try:
        with engine.begin() as connection:
            result = connection.exec_driver_sql(statement)
            return result.scalar() if result.returns_rows else None
    except DBAPIError as error:
        cause = str(error.orig).partition("\n")[0]
        raise InvalidInput("--postgres", f"cannot prepare a scratch database: {cause}") from None
    finally:
        engine.dispose()


def _engine(db: str) -> Engine:
    """Its commits are as durable as the real server's."""
    if not db.startswith("sqlite"):
        return create_engine(_postgres_url(db), pool_size=32, connect_args={"connect_timeout": 10})
    # One connection, so that writers queue for it and not in SQLite's sleeping busy handler.
    engine = create_engine(db, pool_size=1, max_overflow=0)

    @event.listens_for(engine, "connect")
    def make_durable(connection: Any, _: object) -> None:
        connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")

    return engine


@contextmanager
def empty_server(db: str) -> Iterator[str]:
    """The URL of a process on loopback whose `/suggest` and `/observe` each commit one row and do nothing else."""
    administer(db, "CREATE TABLE calls (deployment TEXT)")
    with socket.create_server(("127.0.0.1", 0), backlog=2048) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        process = multiprocessing.get_context("spawn").Process(target=_serve, args=(db, listener), daemon=True)
        process.start()
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
    try:
        yield url
    finally:
        process.kill()
        process.join()


def _serve(db: str, listener: socket.socket) -> None:
    """The plain way to write them: a FastAPI route under uvicorn, and a thread and a transaction for each call."""
    import uvicorn
    from fastapi import FastAPI, Request, Response

    engine, insert, app = _engine(db), text("INSERT INTO calls VALUES (:id)"), FastAPI()

    def commit(deployment: str) -> None:
        with engine.begin() as connection:
            connection.execute(insert, {"id": deployment})

    @app.post("/suggest")
    @app.post("/observe")
    async def call(request: Request) -> Response:
        await asyncio.to_thread(commit, json.loads(await request.body())["deployment"])
        return Response(b'{"suggestion":"0","decision":{}}', media_type="application/json")

    server = uvicorn.Server(uvicorn.Config(app, ws="none", log_config=None, access_log=False, timeout_keep_alive=600))
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends it
    threading.Thread(target=server.run, args=([listener],), daemon=True).start()
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
