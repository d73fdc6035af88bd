"""The live deployments of one process: one call at a time on each, and a bound on their memory."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from typing import TypeVar
from weakref import WeakValueDictionary

from mecbo._errors import InvalidInput
from mecbo_api import _metrics
from mecbo_api._engine._live import Live, Stale
from mecbo_api._engine._replay import catch_up, load_live
from mecbo_api._errors import Conflict, NotFound
from mecbo_api._requests import no_deployment
from mecbo_api._store import _queries
from mecbo_api._store._database import Database

T = TypeVar("T")
_LONGEST_CLAIM_S = 30.0


class Cache:
    """Calls are worked out with no database lock held, and worked out again if another process wrote first."""

    def __init__(self, database: Database, budget_bytes: float) -> None:
        self._database = database
        self._budget = budget_bytes
        self._guard = threading.Lock()
        self._turns: WeakValueDictionary[str, threading.Lock] = WeakValueDictionary()
        self._idle: OrderedDict[str, tuple[Live, int]] = OrderedDict()
        self._used = 0

    def run(self, id: str, call: Callable[[Live], T]) -> T:
        with self._guard:
            turn = self._turns.setdefault(id, threading.Lock())
        with turn:
            live, claim_s = self.take(id), 0.0
            try:
                while True:
                    started = time.monotonic()
                    try:
                        live = self._current(id, live, claim_s)
                        return call(live)
                    except Stale:
                        _metrics.WRITE_RACES.inc()
                        # A process that has to catch up first would lose to a busy one for ever, so it claims a turn.
                        claim_s = min(0.25 + claim_s + 3 * (time.monotonic() - started), _LONGEST_CLAIM_S)
            except BaseException as error:
                if not isinstance(error, InvalidInput | NotFound | Conflict):
                    live = None
                raise
            finally:
                if live and not live.dirty:
                    self._put(id, live)

    def take(self, id: str) -> Live | None:
        with self._guard:
            live, size = self._idle.pop(id, (None, 0))
            self._used -= size
        return live

    def _put(self, id: str, live: Live) -> None:
        size = live.size
        with self._guard:
            self._idle[id] = live, size
            self._used += size
            while self._used > self._budget and len(self._idle) > 1:
                self._used -= self._idle.popitem(last=False)[1][1]

    def _current(self, id: str, live: Live | None, claim_s: float) -> Live:
        head = self._wait_for_turn(id, claim_s)
        if live and not live.dirty and head == (live.row["number"], live.row["version"]):
            return live
        found = self._database.first(_queries.DEPLOYMENT, id=id)
        if found is None:
            raise no_deployment(id)
        row = found._asdict()
        if live and not live.dirty and _can_follow(live, row):
            catch_up(live, row)
            return live
        return load_live(self._database, row)

    def _wait_for_turn(self, id: str, claim_s: float) -> tuple[int, int] | None:
        """The deployment's number and version, or None after claiming it. Claims only make things fair."""
        give_up = time.monotonic() + _LONGEST_CLAIM_S  # in case the claimant's clock is ahead
        while heads := self._database.tuples(_queries.HEAD, id=id):
            number, version, until = heads[0]
            if until is not None and until > time.time() and time.monotonic() < give_up:
                time.sleep(0.002)
                continue
            if not claim_s:
                return number, version
            with self._database.write() as connection:
                claim = {"owner": number, "expired": until, "until": time.time() + claim_s}
                if connection.execute(_queries.CLAIM, claim).rowcount:
                    return None
        raise no_deployment(id)


def _can_follow(live: Live, row: dict[str, int]) -> bool:
    """Whether the store is a short way ahead of memory. Further ahead, its snapshot is the quicker way."""
    known = live.row
    return (
        row["number"] == known["number"]
        and row["version"] >= known["version"]
        and max(row["cut"], row["records"] - 100) <= known["records"] <= row["records"]
    )
