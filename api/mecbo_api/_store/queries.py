"""The statements of everyday calls, built once. `owner` is a deployment's number."""

from sqlalchemy import BindParameter, and_, bindparam, exists, func, or_, select

from mecbo.hosting import PENDING_WINDOW
from mecbo_api._store.tables import (
    IS_CONTROL,
    PARTS,
    deployments,
    fingerprints,
    problems,
    records,
    snapshots,
    suggestions,
)

_d, _s, _r = deployments.c, suggestions.c, records.c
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

# Suggestions, each with its feedback if any has come.
SLOTS = (
    select(suggestions, _r.type, _r.body, _r.cost, _r.gauges, _r.at.label("observed_at"))
    .select_from(suggestions.outerjoin(records, _answers))
    .where(_s.deployment == _owner)
)
SLOT = SLOTS.where(_s.slot == bindparam("slot"))
SLOTS_AFTER = SLOTS.where(_s.slot > bindparam("after")).order_by(_s.slot).limit(bindparam("limit"))
BY_REQUEST = select(_s.slot, _s.nonce, _s.decision, _s.prediction, _s.notes).where(
    _s.deployment == _owner, _s.request_id == bindparam("request_id")
)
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
    .where(_s.deployment == _owner, _s.slot >= bindparam("start"))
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

KNOWN_FINGERPRINTS = select(fingerprints.c.fingerprint).where(
    fingerprints.c.deployment == _owner, fingerprints.c.fingerprint.in_(bindparam("among", expanding=True))
)

LATEST_SNAPSHOT = (
    select(snapshots)
    .where(snapshots.c.deployment == _owner, snapshots.c.position.between(bindparam("first"), bindparam("last")))
    .order_by(snapshots.c.position.desc())
    .limit(1)
)
