"""What the HTTP benchmarks run against: a scratch database, and a server that does nothing but commit."""

import json
import multiprocessing
import signal
import socket
import tempfile
import threading
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager

from mecbo import InvalidInput
from mecbo_api._errors import CannotStart, Unavailable
from mecbo_api._store import _direct
from mecbo_api._store._database import Database, cause, read_url
from mecbo_api._store._open import open_database


@contextmanager
def scratch_database(postgres: str | None) -> Iterator[str]:
    """The URL of an empty store: a temporary SQLite file, or a new schema that is dropped afterwards."""
    if postgres is None:
        with tempfile.TemporaryDirectory(prefix="mecbo-bench-") as folder:
            yield f"sqlite:///{folder}/bench.db"
        return
    url, schema = read_url(postgres), f"mecbo_bench_{uuid.uuid4().hex}"
    _administer(postgres, f"CREATE SCHEMA {schema}")
    try:
        options = f"{url.query.get('options', '')} -csearch_path={schema}".strip()
        yield url.update_query_dict({"options": options}).render_as_string(hide_password=False)
    finally:
        _administer(postgres, f"DROP SCHEMA {schema} CASCADE")


def check_postgres(postgres: str) -> None:
    """Find out before the benchmarks that come first, not after them."""
    try:
        is_postgres = read_url(postgres).get_backend_name() == "postgresql"
    except CannotStart:
        is_postgres = False
    if not is_postgres:
        raise InvalidInput("--postgres", "must be postgresql://USER:PASSWORD@HOST/DATABASE")
    with scratch_database(postgres):
        pass


def _administer(postgres: str, statement: str) -> None:
    try:
        with closing(Database.at(postgres)) as database, database.connect() as connection:
            connection.exec_driver_sql(statement)
    except Unavailable as error:
        raise InvalidInput("--postgres", f"cannot create or drop a schema: {cause(error.__cause__)}") from None


@contextmanager
def empty_server(db: str) -> Iterator[str]:
    """The URL of a process on loopback whose `/suggest` and `/observe` each commit one row and do nothing else."""
    with closing(open_database(db)) as database, database.write() as connection:
        connection.exec_driver_sql("CREATE TABLE calls (deployment TEXT)")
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
    """The plain way to write them: a FastAPI route under uvicorn, a thread for each call, and a transaction of its own.

    Connections and durability are the real server's. Its shortcut past FastAPI and its shared commits are left out.
    """
    import uvicorn
    from fastapi import FastAPI, Request, Response

    from mecbo_api._http._runner import Runner

    database, runner, app = open_database(db), Runner(), FastAPI()
    insert = f"INSERT INTO calls VALUES ({':id' if database.is_sqlite else '%(id)s'})"

    def commit(deployment: str) -> None:
        with database.write() as connection:
            _direct.run(connection, insert, {"id": deployment})

    @app.post("/suggest")
    @app.post("/observe")
    async def call(request: Request) -> Response:
        await runner.in_thread(commit, json.loads(await request.body())["deployment"])
        return Response(b'{"suggestion":"0","decision":{}}', media_type="application/json")

    server = uvicorn.Server(uvicorn.Config(app, ws="none", log_config=None, access_log=False, timeout_keep_alive=600))
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends it
    threading.Thread(target=server.run, args=([listener],), daemon=True).start()
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
