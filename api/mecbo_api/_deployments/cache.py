"""The live deployments of one process: one call at a time on each, and a bound on their memory."""

import math
import random
import threading
import time
from collections.abc import Callable
from contextlib import nullcontext
from itertools import islice
from typing import TypeVar
from weakref import WeakValueDictionary

from mecbo import InvalidInput
from mecbo_api import _metrics
from mecbo_api._deployments.claims import claimed, wait_for_turn
from mecbo_api._deployments.live import Live
from mecbo_api._deployments.replay import can_catch_up, catch_up, load_live
from mecbo_api._deployments.requests import no_deployment
from mecbo_api._errors import CallerGone, Conflict, NotFound, Stale
from mecbo_api._store import queries, staging
from mecbo_api._store.database import Database

T = TypeVar("T")
_REFUSALS = (InvalidInput, NotFound, Conflict, CallerGone)
# After it has seen another process's write, a process looks at the store before each call for this long,
# except on deployments to which it alone has made this many writes in a row.
_WARY_S = 60.0
_WRITES_ALONE = 32


CACHE_MB = 1024


class Cache:
    """Calls are worked out with no database lock held, and worked out again if another process wrote first."""

    def __init__(self, database: Database, budget_bytes: float, retain: int | None) -> None:
        self._database = database
        self._budget = budget_bytes
        self._retain = retain
        self._guard = threading.Lock()
        self._turns: WeakValueDictionary[str, threading.Lock] = WeakValueDictionary()
        self._idle: dict[str, tuple[Live, int]] = {}
        self._used = 0
        self._chance = random.Random(0)
        self._wary_until = -math.inf

    def run(self, id: str, call: Callable[[Live], T], *, writes: bool = False, long: bool = False) -> T:
        """`writes` says that the call nearly always does, and `long` that it is too slow to risk losing a race."""
        with self._turn(id):
            live = self.take(id)
            try:
                if live and writes and self._is_likely_current(live):
                    # A write checks the version by itself. Any other outcome may rest on memory that is behind.
                    version = live.row["version"]
                    try:
                        result = call(live)
                        if live.row["version"] != version:
                            return result
                    except Stale:
                        pass
                    except _REFUSALS:
                        if (head := self._database.first(queries.HEAD, id=id)) and head.version == version:
                            raise
                claim = long
                while True:
                    try:
                        with claimed(self._database, id) if claim else nullcontext():
                            live = self._current(id, live, claim)
                            result = call(live)
                            live.keep_what_was_rebuilt()
                            return result
                    except Stale:
                        _metrics.WRITE_RACES.inc()
                        claim = True  # a process that has to catch up first would lose to a busy one for ever
            except BaseException as error:
                if not isinstance(error, _REFUSALS):
                    live = None
                raise
            finally:
                if live and not live.dirty:
                    self.put(id, live)

    def take(self, id: str) -> Live | None:
        with self._guard:
            live, size = self._idle.pop(id, (None, 0))
            self._used -= size
        return live

    def put(self, id: str, live: Live) -> None:
        live.retain, size = self._retain, live.size
        with self._guard:
            self._used += size - self._idle.pop(id, (None, 0))[1]
            # Deployments call in rotation, so dropping the one used longest ago would always drop the next one needed.
            while self._used > self._budget and self._idle:
                dropped = next(islice(self._idle, self._chance.randrange(len(self._idle)), None))
                self._used -= self._idle.pop(dropped)[1]
            self._idle[id] = live, size

    def _turn(self, id: str) -> threading.Lock:
        with self._guard:
            return self._turns.setdefault(id, threading.Lock())

    def _is_likely_current(self, live: Live) -> bool:
        return live.writes_alone >= _WRITES_ALONE or time.monotonic() > self._wary_until

    def _current(self, id: str, live: Live | None, has_claim: bool) -> Live:
        if not has_claim:
            head = wait_for_turn(self._database, id)
            if live and (head.number, head.version) != (live.row["number"], live.row["version"]):
                self._wary_until, live.writes_alone = time.monotonic() + _WARY_S, 0
            elif live and not live.dirty:
                return live
        found = self._database.first(queries.DEPLOYMENT, id=id)
        if found is None:
            raise no_deployment(id)
        row = staging.clear(self._database, found._asdict()) if found.staged else found._asdict()
        if live and not live.dirty and can_catch_up(live, row):
            catch_up(live, row)
            return live
        live = load_live(self._database, row)
        live.retain = self._retain
        return live
