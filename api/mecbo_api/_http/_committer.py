"""One thread that does the event loop's waiting for the disk."""

import asyncio
import threading
from collections.abc import Sequence
from queue import SimpleQueue

from mecbo_api._store._appends import Append
from mecbo_api._store._database import Database
from mecbo_api._store._direct import Driver

Waiting = Sequence[tuple[Append, "asyncio.Future[None]"]]


class Committer:
    """Whatever arrives during one commit shares the next."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._queue: SimpleQueue[Waiting] = SimpleQueue()
        self._driver = Driver(database.engine, keep=True)
        self._thread = threading.Thread(target=self._run, name="mecbo-commits", daemon=True)
        self._thread.start()

    def submit(self, waiting: Waiting) -> None:
        """Each future ends with its commit. If a shared one fails, none raises, and no append is `written`."""
        self._queue.put(waiting)

    def close(self) -> None:
        """Finishes what was submitted."""
        self._queue.put(())
        self._thread.join()
        self._driver.release()

    def _run(self) -> None:
        going_on = True
        while going_on:
            waiting = [*(latest := self._queue.get())]
            while latest and not self._queue.empty():
                waiting += (latest := self._queue.get())
            if waiting:
                self._commit(waiting)
            going_on = bool(latest)

    def _commit(self, waiting: Waiting) -> None:
        failure = None
        try:
            self._database.append(*[append for append, _ in waiting], through=self._driver)
        except Exception as error:
            failure = error if len(waiting) == 1 else None
        waiting[0][1].get_loop().call_soon_threadsafe(_release, waiting, failure)


def _release(waiting: Waiting, failure: Exception | None) -> None:
    for _, done in waiting:
        if done.cancelled():
            continue
        if failure:
            done.set_exception(failure)
        else:
            done.set_result(None)
