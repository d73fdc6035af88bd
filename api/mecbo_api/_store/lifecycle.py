"""Adds and removes whole deployments. Large ones come and go in steps, out of sight, so no write lock is long."""

import secrets
import time

from sqlalchemy import Connection, select

from mecbo.typing import Json
from mecbo_api._store.database import Database
from mecbo_api._store.queries import INSERT
from mecbo_api._store.tables import PARTS, deployments

_STEP = 1_000
# How long a hidden deployment is left to the process that hid it, before any other may clear it out.
_GRACE_S = 24 * 3600


def new_write_id() -> int:
    """With room above it, since a claim or a delete adds one."""
    return secrets.randbits(62)


def new_row(**given: object) -> Json:
    counters = ("revision", "next_slot", "records", "cut", "suggestions", "observations", "logged", "failed")
    unset = dict.fromkeys(("id", "tip", "claimed_until", "suggested_at", "observed_at"))
    start = {"version": new_write_id(), "recent_costs": "[]", "alerts": "[]"}
    return {**dict.fromkeys(counters, 0), **unset, **start, **given}


def add(connection: Connection, row: Json) -> int:
    """Returns the deployment's number."""
    return connection.execute(INSERT[deployments].returning(deployments.c.number), row).scalar_one()


def add_hidden(database: Database, row: Json) -> int:
    with database.write() as connection:
        return add(connection, row | {"id": None, "claimed_until": time.time() + _GRACE_S})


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
        with database.write() as connection:
            if _purge_step(connection, number):
                return
        time.sleep(0.005)  # lets other writers in


def purge_abandoned(database: Database) -> None:
    """Finishes deletes, and clears out imports, that a crash cut short."""
    hidden = select(deployments.c.number).where(deployments.c.id.is_(None), deployments.c.claimed_until <= time.time())
    for row in database.all(hidden):
        purge(database, row.number)


def _purge_step(connection: Connection, number: int) -> bool:
    for table, order in PARTS.items():
        owned = table.c.deployment == number
        step = select(order).where(owned).order_by(order).limit(_STEP)
        if connection.execute(table.delete().where(owned, order.in_(step))).rowcount == _STEP:
            return False
    connection.execute(deployments.delete().where(deployments.c.number == number))
    return True
