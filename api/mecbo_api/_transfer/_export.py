"""Writes a deployment out, as of one moment, in bounded memory."""

import hashlib
from base64 import b64encode
from collections.abc import Iterator
from typing import IO, Any

from sqlalchemy import Connection, Row, Table, bindparam, select

from mecbo.validation import Schema
from mecbo_api._json import dump
from mecbo_api._requests import no_deployment
from mecbo_api._store import _queries
from mecbo_api._store._database import Database
from mecbo_api._store._snapshots import RELEASE, is_intact
from mecbo_api._store._tables import PARTS, snapshots
from mecbo_api._transfer._format import LINES, NAME, NESTED, VERSION, DeploymentLine, last_line

_ROWS_AT_ONCE = 50
_STATE_BYTES_A_LINE = 3 * 2**18


def export_deployment(database: Database, id: str, file: IO[bytes]) -> None:
    digest = hashlib.sha256()
    with database.read() as connection:
        for text in _lines(connection, id):
            line = f"{text}\n".encode()
            digest.update(line)
            file.write(line)
    file.write(last_line(digest.hexdigest()))


def _lines(connection: Connection, id: str) -> Iterator[str]:
    deployment = connection.execute(_queries.DEPLOYMENT, {"id": id}).first()
    if deployment is None:
        raise no_deployment(id)
    yield dump({"format": NAME, "version": VERSION, "release": RELEASE})
    yield _line("deployment", DeploymentLine, deployment)
    for name, (table, shape) in LINES.items():
        for row in _rows(connection, table, deployment.number):
            if table is snapshots:
                if not is_intact(row):
                    continue
                for start in range(0, len(row.state), _STATE_BYTES_A_LINE):
                    yield dump({"state": b64encode(row.state[start : start + _STATE_BYTES_A_LINE]).decode()})
            yield _line(name, shape, row)


def _rows(connection: Connection, table: Table, number: int) -> Iterator[Row[Any]]:
    order = PARTS[table]
    first = select(table).where(table.c.deployment == number).order_by(order).limit(_ROWS_AT_ONCE)
    later = first.where(order > bindparam("after"))
    page = connection.execute(first).all()
    while page:
        yield from page
        page = connection.execute(later, {"after": page[-1]._mapping[order]}).all()


def _line(name: str, shape: type[Schema], row: Row[Any]) -> str:
    values = row._mapping
    fields = (
        f'"{field}":{(values[field] or "null") if field in NESTED else dump(values[field])}'
        for field in shape.model_fields
    )
    return f'{{"{name}":{{{",".join(fields)}}}}}'
