"""Adds and removes whole deployments. Large ones come and go in steps, out of sight, so no write lock is long."""

import secrets
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from sqlalchemy import Connection, Table, select

from mecbo.typing import Json
from mecbo_api._errors import Unavailable
from mecbo_api._store.database import Database
from mecbo_api._store.queries import INSERT
from mecbo_api._store.sealing import drop_block
from mecbo_api._store.tables import PARTS, blocks, deployments, snapshot_parts

# A step writes at most this many rows, and ends once it has this many bytes.
_STEP = 200
_STEP_BYTES = 2**18
# How long a hidden deployment is left to the process that hid it, before any other may clear it out.
_GRACE_S = 24 * 3600
_RENEWAL_S = 3600


def new_write_id() -> int:
    """With room above it, since a claim or a delete adds one."""
    return secrets.randbits(62)


def new_row(**given: object) -> Json:
    counters = ("revision", "next_slot", "records", "cut", "suggestions", "observations", "logged", "failed")
    unset = dict.fromkeys(("id", "tip", "claimed_until", "staged", "suggested_at", "observed_at"))
    start = {"version": new_write_id(), "recent_costs": "[]", "alerts": "[]"}
    return {**dict.fromkeys(counters, 0), **unset, **start, **given}


def add(connection: Connection, row: Json) -> int:
    """Returns the deployment's number."""
    return connection.execute(INSERT[deployments].returning(deployments.c.number), row).scalar_one()


def in_steps(database: Database, rows: Iterable[tuple[Table, Json]]) -> Iterator[tuple[Table, list[Json]]]:
    """The rows, ready to be stored, in lots that each take a few milliseconds to write."""
    step: list[Json] = []
    last, size = deployments, 0
    for table, row in rows:
        if step and (table is not last or len(step) == _STEP or size > _STEP_BYTES):
            yield last, step
            step, size = [], 0
        step.append(database.packed(last := table, row))
        size += sum(len(value) for value in step[-1].values() if isinstance(value, str | bytes))
    if step:
        yield last, step


def add_hidden(database: Database, row: Json) -> int:
    with database.write() as connection:
        return add(connection, row | {"id": None, "claimed_until": time.time() + _GRACE_S})


@contextmanager
def kept_hidden(database: Database, number: int) -> Iterator[None]:
    """Renews the grace, since months of history take longer than that to import."""
    done = threading.Event()
    still_hidden = deployments.update().where(deployments.c.number == number, deployments.c.id.is_(None))

    def renew() -> None:
        while not done.wait(_RENEWAL_S):
            with suppress(Unavailable), database.write() as connection:
                connection.execute(still_hidden, {"claimed_until": time.time() + _GRACE_S})

    (renewer := threading.Thread(target=renew, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        renewer.join()


def reveal(database: Database, number: int, id: str) -> None:
    with database.write() as connection:
        connection.execute(
            deployments.update().where(deployments.c.number == number), {"id": id, "claimed_until": None}
        )


def hide(database: Database, id: str) -> int | None:
    """Frees the id, and fails any write that is under way. Returns the deployment's number."""
    hidden = deployments.update().where(deployments.c.id == id)
    hidden = hidden.values(id=None, version=deployments.c.version + 1, claimed_until=time.time())
    with database.write() as connection:
        return connection.execute(hidden.returning(deployments.c.number)).scalar()


def purge(database: Database, number: int) -> None:
    while True:
        with database.write_step() as connection:
            if _purge_step(connection, number):
                return


def purge_abandoned(database: Database) -> None:
    """Finishes deletes, and clears out imports, that a crash cut short."""
    hidden = select(deployments.c.number).where(deployments.c.id.is_(None), deployments.c.claimed_until <= time.time())
    # A snapshot may have been under way when its deployment was deleted.
    strays = select(snapshot_parts.c.deployment).except_(select(deployments.c.number))
    for (number,) in [*database.all(hidden), *database.all(strays)]:
        purge(database, number)


def _purge_step(connection: Connection, number: int) -> bool:
    for table, order in PARTS.items():
        owned, most = table.c.deployment == number, 1 if table is snapshot_parts else _STEP
        if table is blocks and (block := connection.execute(select(blocks).where(owned).limit(1)).first()):
            drop_block(connection, block)
            return False
        step = select(order).where(owned).order_by(order).limit(most)
        if connection.execute(table.delete().where(owned, order.in_(step))).rowcount >= most:
            return False
    connection.execute(deployments.delete().where(deployments.c.number == number))
    return True
