"""PgBouncer in transaction mode, where each transaction may get another session."""

import io
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg
import pytest
from sqlalchemy import make_url

from support.calls import LOG, offloading, play
from support.server import UNPRIVILEGED, free_port, unavailable, unprivileged_folder, wait_until

SETTINGS = """
[databases]
pooled = host={host} port={port} dbname={url.database} {login} connect_query='SET synchronous_commit = off'
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {listen}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 3
server_round_robin = 1
"""


def answers(url):
    with suppress(psycopg.OperationalError), psycopg.connect(url):
        return True


@contextmanager
def pgbouncer(database_url):
    program = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
    if program is None:
        unavailable("pgbouncer is not installed")
    url, listen = make_url(database_url), free_port()
    login = f"user={url.username or 'postgres'}" + (f" password={url.password}" if url.password else "")
    settings = SETTINGS.format(url=url, host=url.host or "127.0.0.1", port=url.port or 5432, login=login, listen=listen)
    with unprivileged_folder() as folder:
        (file := Path(folder, "pgbouncer.ini")).write_text(settings)
        with subprocess.Popen([program, "--quiet", file], user=UNPRIVILEGED) as process:
            try:
                pooled = f"postgresql://anyone@127.0.0.1:{listen}/pooled"
                wait_until(lambda: answers(pooled))
                yield pooled
            finally:
                process.kill()


@pytest.mark.parametrize("query", ["", "?prepare_threshold=None"])
def test_replicas_work_through_it_commit_durably_and_leave_its_sessions_alone(
    postgres_url, open_service, unbroken, query
):
    with pgbouncer(postgres_url) as url:
        replicas, ids = [open_service(url + query) for _ in range(2)], "abcd"
        with psycopg.connect(postgres_url) as connection:
            connection.execute(
                """
                CREATE TABLE commits (setting text);
                CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
                    $$BEGIN INSERT INTO commits VALUES (current_setting('synchronous_commit')); RETURN NULL; END$$;
                CREATE CONSTRAINT TRIGGER note AFTER INSERT OR UPDATE ON deployments
                    INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note()
                """
            )

        def life(services, id):
            services[0].create(id, offloading(), "witness", ord(id))
            services[-1].learn_log(id, LOG)
            decisions = [play(each, id, 21) for each in services]
            services[0].export(id, file := io.BytesIO())
            services[-1].import_(file, f"{id}-copy")
            services[0].delete(id)
            return decisions, play(services[0], f"{id}-copy", 1)

        with ThreadPoolExecutor(len(ids)) as threads:
            lives = list(threads.map(lambda id: life(replicas, id), ids))
        assert lives == [life([unbroken, unbroken], id) for id in ids]

        with psycopg.connect(url, autocommit=True, prepare_threshold=None) as other:
            assert other.execute("SELECT DISTINCT setting FROM commits").fetchall() == [("on",)]
            left = "SELECT current_setting('lock_timeout'), current_setting('synchronous_commit')"
            assert {other.execute(left).fetchone() for _ in range(6)} == {("0", "off")}
