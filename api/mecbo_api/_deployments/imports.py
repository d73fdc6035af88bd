"""Takes an export in. It is untrusted, so the deployment stays out of sight until all of it is stored and checked."""

import hashlib
import io
import zipfile
import zlib
from base64 import b64decode
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

from sqlalchemy import Table, exc

from mecbo import InvalidInput
from mecbo.typing import Json
from mecbo.validation import Schema, parse, quote
from mecbo_api._deployments.audit import audit
from mecbo_api._deployments.exports import (
    BLOCKS,
    LINES,
    MOST_INFLATION,
    NAME,
    NESTED,
    VERSION,
    DeploymentLine,
    last_line,
)
from mecbo_api._errors import Conflict, TooLarge, Unavailable
from mecbo_api._json import MAX_VALUES, dump_given, read_object
from mecbo_api._store import lifecycle, queries, sealing, snapshots, tables
from mecbo_api._store.database import Database
from mecbo_api._store.packing import unpack


def import_deployment(database: Database, file: IO[bytes], id: str | None) -> str:
    """Returns the deployment's id, which is the exported one unless another is given."""
    rows = read_rows(file)
    row = lifecycle.new_row(**next(rows)[1])
    id = id or row["id"]
    taken = Conflict(f"id: deployment {quote(id)} exists. Delete it first, or import under another id.")
    if database.first(queries.HEAD, id=id):
        raise taken
    number = lifecycle.add_hidden(database, row)
    try:
        with lifecycle.kept_hidden(database, number):
            _store(database, number, rows)
            audit(database, row | {"number": number, "id": None})
            # Only now, since it is the rows' keys that refuse a repeated slot, record or request id.
            while sealing.seal_next(database, {"number": number, "id": id}):
                pass
    except BaseException:
        with suppress(Unavailable):
            lifecycle.purge(database, number)
        raise
    try:
        lifecycle.reveal(database, number, id)
    except exc.IntegrityError:
        lifecycle.purge(database, number)
        raise taken from None
    return id


def _store(database: Database, number: int, rows: Iterator[tuple[Table, Json]]) -> None:
    def owned() -> Iterator[tuple[Table, Json]]:
        for table, row in rows:
            row["deployment"] = number
            yield table, snapshots.write_parts(database, row, row["state"]) if table is tables.snapshots else row

    try:
        for table, step in lifecycle.in_steps(database, owned()):
            with database.write_step() as connection:
                connection.execute(queries.INSERT[table], step)
    except (exc.IntegrityError, exc.DataError, UnicodeError):
        raise InvalidInput("export", "repeats a slot, a record or a request id, or holds what is not text") from None


# Both hold packed or unpacked, and are well past what the limits on calls let a deployment store.
_LONGEST_LINE = 64 * 2**20
_MOST_VALUES = 4 * MAX_VALUES


def read_rows(file: IO[bytes]) -> Iterator[tuple[Table, Json]]:
    """Rows in the store's form, the deployment's first. None comes before the checksum has been verified."""
    _check_header(file)
    end = _check_sum(file)
    file.seek(0)
    file.readline()
    state, number = bytearray(), 1
    while file.tell() < end:
        number += 1
        where, line = f"export line {number}", file.readline(_LONGEST_LINE)
        if not line.endswith(b"\n"):
            raise TooLarge(f"{where}: is longer than {_LONGEST_LINE // 2**20} MiB.")
        entry = read_object(line, where, _MOST_VALUES)
        name, value = entry.popitem() if len(entry) == 1 else ("", None)
        if number == 2 and name == "deployment":
            yield tables.deployments, _row(DeploymentLine, value, where)
        elif number > 2 and name == "state":
            state += _decoded(value, where)
        elif number > 2 and name == "deflated":
            state += _inflated(_decoded(value, where), where)
        elif number > 2 and name in BLOCKS:
            table, shape = BLOCKS[name]
            yield from ((table, _row(shape, fields, where)) for fields in _unpacked(value, where))
        elif number > 2 and name in LINES:
            table, shape = LINES[name]
            row = _row(shape, value, where)
            if table is tables.snapshots:
                row["state"], state = _checked_state(bytes(state), row["sha256"], where), bytearray()
            yield table, row
        else:
            raise InvalidInput(where, "is not a line that an export has at that place")
    if number == 1:
        raise InvalidInput("export", "holds no deployment")


def has_problem_over(file: IO[bytes], size: int) -> bool:
    """From a look at its first lines, before anything is checked."""
    file.seek(0)
    for number, line in enumerate(iter(lambda: file.readline(size + 1), b"")):
        if len(line) > size:
            return line.startswith(b'{"problem"')
        if number >= 2 and not line.startswith(b'{"problem"'):
            break
    return False


def _check_header(file: IO[bytes]) -> None:
    file.seek(0)
    try:
        header = read_object(file.readline(1_000))
    except InvalidInput:
        header = {}
    if header.get("format") != NAME:
        raise InvalidInput("export", "is not a file from GET /deployments/{id}/export, or its first line was changed")
    if header.get("version") not in range(1, VERSION + 1):
        found = quote(header.get("version"))
        raise InvalidInput(
            "export", f"has version {found}, and this release reads those up to {VERSION}; upgrade mecbo"
        )


def _check_sum(file: IO[bytes]) -> int:
    """Returns where the checksum's own line starts."""
    digest = hashlib.sha256()
    end = file.seek(0, io.SEEK_END) - len(last_line(digest.hexdigest()))
    file.seek(0)
    while file.tell() < end:
        digest.update(file.read(min(2**20, end - file.tell())))
    if file.read() != last_line(digest.hexdigest()):
        raise InvalidInput("export", "does not match its checksum, so it was cut short or edited")
    return end


def _unpacked(block: object, where: str) -> Iterator[Json]:
    """Each row's fields."""
    columns, room = [], _LONGEST_LINE
    for field, packed in parse(dict[str, str], block, where).items():
        data = _decoded(packed, where)
        try:
            text = unpack(data, most=max(room, 1))
        except ValueError:
            raise InvalidInput(where, "is damaged, or unpacks to more than a line may hold") from None
        room -= len(text)
        columns.append(b"%b:%b" % (dump_given(field, where).encode(), text))
    values = read_object(b"{%b}" % b",".join(columns), where, _MOST_VALUES)
    if not all(isinstance(each, list) for each in values.values()) or len(set(map(len, values.values()))) != 1:
        raise InvalidInput(where, "must hold as many values of each field")
    return (dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True))


def _row(shape: type[Schema], value: object, where: str) -> Json:
    fields = parse(shape, value, where).model_dump(mode="python")
    return fields | {name: dump_given(fields[name], where) for name in NESTED if fields.get(name) is not None}


def _decoded(text: object, where: str) -> bytes:
    try:
        return b64decode(text, validate=True)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise InvalidInput(where, "is not base64") from None


def _inflated(data: bytes, where: str) -> bytes:
    inflate = zlib.decompressobj()
    with suppress(zlib.error):
        piece = inflate.decompress(data, MOST_INFLATION * len(data) + 1)
        if inflate.eof:
            return piece
    raise InvalidInput(where, "holds a damaged snapshot")


def _checked_state(state: bytes, sha256: str, where: str) -> bytes:
    """Ours are never compressed, so one that unpacks to more than its size is a trap."""
    try:
        members = zipfile.ZipFile(io.BytesIO(state)).infolist()
    except Exception:  # zipfile has many errors of its own
        members = []
    stored = all(each.compress_type == zipfile.ZIP_STORED for each in members)
    plain = members and stored and sum(each.file_size for each in members) <= len(state)
    if not plain or hashlib.sha256(state).hexdigest() != sha256:
        raise InvalidInput(where, "holds a damaged snapshot")
    return state
