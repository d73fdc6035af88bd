"""Makes a store large by copying its rows, which is far quicker than playing that many slots."""

from sqlalchemy import func, select

from mecbo_api._store.tables import deployments, records, suggestions


def lengthen(database, id, slots):
    """Repeats a deployment's history until it has this many slots. Its controller learns nothing from the copies."""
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
