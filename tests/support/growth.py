"""Makes a store large by copying its rows, which is far quicker than playing that many slots."""

import zlib

from sqlalchemy import func, select

from mecbo_api._store.blocks import _LENGTHS, pack_numbers, unpack_numbers
from mecbo_api._store.tables import blocks, deployments, records, suggestions


def lengthen(database, id, slots):
    """Repeats a history that is too short to be sealed, until it has this many slots. Its controller learns nothing."""
    [row] = database.all(select(deployments).where(deployments.c.id == id))
    have = row.next_slot
    while have < slots:
        step = min(have, slots - have, 5_000)
        with database.write() as connection:
            for table in (suggestions, records):
                slot = table.c.slot
                changed = {"slot": slot + have, "request_id": func.nullif("", ""), "position": -(slot + have)}
                copies = select(*(changed.get(column.name, column) for column in table.c))
                copies = copies.where(table.c.deployment == row.number, slot < step)
                connection.execute(table.insert().from_select(table.c.keys(), copies))
        have += step
    update(database, id, next_slot=slots, suggestions=slots, observations=slots)


def lengthen_sealed(database, id, slots):
    """Repeats a deployment's first block until it has about this many slots, and moves its rows to the end."""
    [row] = database.all(select(deployments).where(deployments.c.id == id))
    owned = select(blocks).where(blocks.c.deployment == row.number)
    block, last = (database.first(owned.order_by(each).limit(1)) for each in (blocks.c.last_slot, -blocks.c.last_slot))
    width, (slots_length, *lengths) = block.last_slot + 1, _LENGTHS.unpack_from(block.data, 4)
    starts = range(last.last_slot + 1, last.last_slot + 1 + slots - row.next_slot, width)
    with database.write() as connection:
        for start in starts:
            moved = pack_numbers([start + slot for slot in unpack_numbers(block.slots)])
            body = _LENGTHS.pack(len(moved), *lengths) + moved + block.data[4 + _LENGTHS.size + slots_length :]
            changed = {"last_slot": start + width - 1, "slots": moved, "data": zlib.crc32(body).to_bytes(4) + body}
            connection.execute(blocks.insert(), block._asdict() | changed)
        for table in (suggestions, records):
            later = table.update().where(table.c.deployment == row.number, table.c.slot > last.last_slot)
            connection.execute(later.values(slot=table.c.slot + len(starts) * width))
    slots = row.next_slot + len(starts) * width
    update(database, id, next_slot=slots, suggestions=slots, observations=slots)


def multiply(database, id, ids):
    """Lists a deployment again under each of these ids. The copies have no problem and no history."""
    [row] = database.all(select(deployments).where(deployments.c.id == id))
    shared = {name: value for name, value in row._asdict().items() if name != "number"}
    with database.write() as connection:
        connection.execute(deployments.insert(), [shared | {"id": each} for each in ids])


def update(database, id, **values):
    with database.write() as connection:
        changed = deployments.update().where(deployments.c.id == id)
        connection.execute(changed.values(version=deployments.c.version + 1, **values))
