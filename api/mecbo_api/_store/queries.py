"""The statements of everyday calls, built once. `owner` is a deployment's number."""

from typing import Any

from sqlalchemy import (
    BigInteger,
    BindParameter,
    Select,
    and_,
    bindparam,
    cast,
    exists,
    func,
    literal_column,
    or_,
    select,
)

from mecbo.hosting import PENDING_WINDOW
from mecbo_api._store.tables import (
    IS_CONTROL,
    PARTS,
    blocks,
    deployments,
    fingerprints,
    problems,
    records,
    sealed_requests,
    snapshots,
    suggestions,
)

_d, _s, _r, _b = deployments.c, suggestions.c, records.c, blocks.c
_owner: BindParameter[int] = bindparam("owner")
_answers = and_(_r.deployment == _s.deployment, _r.slot == _s.slot)
_SUGGESTED = _s.context, _s.decision, _s.memo, _s.prediction, _s.notes

INSERT = {table: table.insert() for table in (deployments, *PARTS)}

HEAD = select(_d.number, _d.version, _d.claimed_until).where(_d.id == bindparam("id"))
DEPLOYMENT = select(deployments).where(_d.id == bindparam("id"))
ADVANCE = deployments.update().where(_d.number == _owner, _d.version == bindparam("seen"))
CLAIM = (
    deployments.update()
    .where(_d.number == _owner, or_(_d.claimed_until.is_(None), _d.claimed_until == bindparam("expired")))
    .values(version=_d.version + 1, claimed_until=bindparam("until"))
)
RENEW = (
    deployments.update()
    .where(_d.number == _owner, _d.claimed_until == bindparam("held"))
    .values(claimed_until=bindparam("until"))
)

PROBLEM = select(problems.c.definition).where(
    problems.c.deployment == _owner, problems.c.revision == bindparam("revision")
)

PROBLEM_SIZE = select(func.length(problems.c.definition).label("size")).where(
    _d.id == bindparam("id"), problems.c.deployment == _d.number, problems.c.revision == _d.revision
)

# Suggestions, each with its feedback if any has come. These see only rows; `history` adds what is sealed.
SLOTS = (
    select(suggestions, _r.type, _r.body, _r.cost, _r.gauges, _r.at.label("observed_at"))
    .add_columns(_r.position.label("observed_position"))
    .select_from(suggestions.outerjoin(records, _answers))
    .where(_s.deployment == _owner)
)
SLOT = SLOTS.where(_s.slot == bindparam("slot"))
SLOTS_AFTER = SLOTS.where(_s.slot > bindparam("after")).order_by(_s.slot).limit(bindparam("limit"))
SLOTS_BETWEEN = SLOTS.where(_s.slot > bindparam("after"), _s.slot <= bindparam("last"))
BY_REQUEST = (
    select(_s.slot)
    .where(_s.deployment == _owner, _s.request_id == bindparam("request_id"))
    .union_all(select(sealed_requests.c.slot).where(sealed_requests.c.digest == bindparam("digest")))
)
FORGET_REQUEST = sealed_requests.delete().where(*(column == bindparam(column.name) for column in sealed_requests.c))
RECENT = (
    select(_s.slot, select(_r.position).where(_answers).scalar_subquery().label("position"))
    .where(_s.deployment == _owner, _s.slot < bindparam("before"))
    .order_by(_s.slot.desc())
    .limit(PENDING_WINDOW)
)

# Records, each with the suggestion that it answers if it answers one.
RECORDS = (
    select(_r.position, _r.type, _r.body, _r.slot, _s.revision, *_SUGGESTED)
    .select_from(records.outerjoin(suggestions, _answers))
    .where(_r.deployment == _owner, _r.position.between(bindparam("first"), bindparam("last")))
    .order_by(_r.position)
)
FOLLOWED = (
    select(_s.position, _s.slot, _s.nonce, _s.revision, *_SUGGESTED)
    .where(_s.deployment == _owner, _s.slot >= bindparam("start"), _s.position.is_not(None))
    .order_by(_s.slot)
    .limit(bindparam("limit"))
)
FOLLOWED_BEFORE = (
    select(_s.position, _s.slot)
    .where(_s.deployment == _owner, _s.slot < bindparam("before"))
    .order_by(_s.slot.desc())
    .limit(bindparam("limit"))
)
# Whether the history holds a certain write, at the place where it would have ended.
HAS_WRITE = select(
    or_(
        exists().where(_s.deployment == _owner, _s.slot == bindparam("slot"), _s.nonce == bindparam("nonce")),
        exists().where(_r.deployment == _owner, _r.position == bindparam("position"), _r.write == bindparam("write")),
    )
)
CONTROLS_AFTER = (
    select(_r.position, _r.body)
    .where(_r.deployment == _owner, IS_CONTROL, _r.position > bindparam("after"))
    .order_by(_r.position)
    .limit(bindparam("limit"))
)
RECORDS_AFTER = (
    select(records)
    .where(_r.deployment == _owner, _r.position > bindparam("after"))
    .order_by(_r.position)
    .limit(bindparam("limit"))
)

_slots = select(_s.slot).where(_s.deployment == _owner)
_block_ends = select(_b.last_slot).where(_b.deployment == _owner)


def _first(listed: Select[Any], start: Any) -> Any:
    [column] = listed.selected_columns
    return listed.where(column >= start).order_by(column).limit(1).correlate_except(column.table).scalar_subquery()


_sealed_to = func.coalesce(_block_ends.order_by(_b.last_slot.desc()).limit(1).scalar_subquery(), -1)
SEALED_TO = select(_sealed_to)
BLOCK_END = select(_first(_block_ends, bindparam("slot")))
SEALABLE = select(
    _sealed_to.label("after"),
    _slots.order_by(_s.slot.desc()).offset(bindparam("unsealed")).limit(1).scalar_subquery().label("limit"),
    select(func.max(_r.slot)).where(_r.deployment == _owner).scalar_subquery().label("last_answered"),
)
# The block that spans a slot.
BLOCK = select(blocks).where(_b.deployment == _owner, _b.last_slot >= bindparam("slot")).order_by(_b.last_slot).limit(1)
BLOCKS_FROM_POSITION = _block_ends.add_columns(_b.first_position).where(_b.last_position >= bindparam("position"))
BLOCKS_AFTER = _block_ends.add_columns(_b.first_position).where(_b.last_slot > bindparam("after"))

# The slots of a range that are in rows, and the blocks that end in it, from either end.
_in_rows = _slots.where(_s.slot.between(bindparam("first"), bindparam("last"))).limit(bindparam("limit"))
_spanning = (
    _block_ends.add_columns(_b.slots)
    .where(_b.last_slot.between(bindparam("first"), bindparam("last")))
    .limit(bindparam("limit"))
)
OLDEST = _in_rows.order_by(_s.slot), _spanning.order_by(_b.last_slot)
NEWEST = _in_rows.order_by(_s.slot.desc()), _spanning.order_by(_b.last_slot.desc())


def _nearest(elements: Any) -> Select[Any]:
    """For each of a JSON array of slots, the first row and the first block from there on."""
    probe = cast(elements(bindparam("probes")).table_valued("value").c.value, BigInteger)
    return select(
        probe.label("probe"), _first(_slots, probe).label("slot"), _first(_block_ends, probe).label("last_slot")
    )


# By whether the store is SQLite.
NEAREST = {
    True: _nearest(func.json_each),
    False: _nearest(lambda text: func.json_array_elements_text(text.op("::")(literal_column("json")))),
}

KNOWN_FINGERPRINTS = select(fingerprints.c.fingerprint).where(
    fingerprints.c.deployment == _owner, fingerprints.c.fingerprint.in_(bindparam("among", expanding=True))
)

LATEST_SNAPSHOT = (
    select(snapshots)
    .where(snapshots.c.deployment == _owner, snapshots.c.position.between(bindparam("first"), bindparam("last")))
    .order_by(snapshots.c.position.desc())
    .limit(1)
)
