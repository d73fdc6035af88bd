"""Turns between processes. Claims only make things fair: what keeps the data right is the check of its version."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from mecbo_api._deployments.requests import no_deployment
from mecbo_api._errors import Unavailable
from mecbo_api._store import queries
from mecbo_api._store.database import Database

# A claim is renewed for as long as its call runs, and lapses this long after its process has died.
LEASE_S = 3.0


class Head(NamedTuple):
    number: int
    version: int
    claimed_until: float | None


def wait_for_turn(database: Database, id: str) -> Head:
    """The deployment's head, once no other process has a claim on it."""
    started, watched, since = time.monotonic(), None, 0.0
    while found := database.first(queries.HEAD, id=id):
        head, now = Head._make(found), time.monotonic()
        if head.claimed_until != watched:
            watched, since = head.claimed_until, now
        # The second test is for a dead claimant whose clock was ahead.
        if watched is None or watched <= time.time() or now - since > LEASE_S:
            return head
        time.sleep(min(0.002 + (now - started) / 20, 0.1))
    raise no_deployment(id)


@contextmanager
def claimed(database: Database, id: str) -> Iterator[None]:
    """Holds other processes back until the block has written, or ended."""
    taken = False
    while not taken:
        head = wait_for_turn(database, id)
        with database.write() as connection:
            until: float | None = time.time() + LEASE_S
            claim = {"owner": head.number, "expired": head.claimed_until, "until": until}
            taken = bool(connection.execute(queries.CLAIM, claim).rowcount)
    ended = threading.Event()

    def move(to: float | None) -> None:
        nonlocal until
        with suppress(Unavailable):
            with database.write() as connection:
                connection.execute(queries.RENEW, {"owner": head.number, "held": until, "until": to})
            until = to

    def renew() -> None:
        while not ended.wait(LEASE_S / 6):
            move(time.time() + LEASE_S)

    renewing = threading.Thread(target=renew, daemon=True)
    renewing.start()
    try:
        yield
    finally:
        ended.set()
        renewing.join()
        move(None)
