"""Decides which process works on a deployment's controller.

In a thread, a very large deployment or a long log would hold the interpreter, and so every other deployment,
for most of the time. All large deployments share one helper process. A long log, or a large deployment's export
or import, has one to itself, whose end gives the memory back.
"""

import threading
from collections.abc import Callable
from typing import IO, Any

from mecbo.tables import is_packed
from mecbo.typing import Json
from mecbo_api._deployments.imports import has_problem_over
from mecbo_api._deployments.requests import CreateCall, SuggestCall, could_exist
from mecbo_api._deployments.service import Service
from mecbo_api._errors import CallerGone, Stopping
from mecbo_api._http.helper import Helper
from mecbo_api._http.settings import Settings
from mecbo_api._json import dump_given
from mecbo_api._store import queries

# Of a problem, which then has about 800 devices, or of a log, which then takes longer to learn than a process to start.
LARGE_BYTES = 2**16
_PACKING = 16  # about how much gzip or a workbook can hide
_REMEMBERED = 100_000


def is_long(log: bytes) -> bool:
    return len(log) * (_PACKING if is_packed(log) else 1) > LARGE_BYTES


class Placement:
    """Any process can serve any call, so a stale choice here costs only time. Calls on one deployment come in turn."""

    def __init__(self, service: Service, settings: Settings) -> None:
        self._service = service
        self._settings = settings
        self._is_large: dict[str, bool] = {}
        self._turn = threading.RLock()  # for the helper of the large deployments
        self._helpers: dict[str, Helper] = {}
        self._is_closed = False

    def call(self, id: str, method: str, *arguments: Any) -> Any:
        """A method of `Service` that works on this deployment."""
        if not self._needs_helper(id):
            return getattr(self._service, method)(*arguments)
        with self._turn:
            return self._helper("large").call(method, *arguments)

    def decide(self, call: SuggestCall, is_gone: Callable[[], bool]) -> Json:
        if not self._needs_helper(call.deployment):
            return self._service.decide(call, is_gone)
        with self._turn:
            if is_gone():
                raise CallerGone
            return self.call(call.deployment, "decide", call)

    def add(self, call: CreateCall) -> tuple[bool, Json]:
        """Whether the deployment is new, and its description."""
        return self._with_problem(call.id, call.problem, "add", call), self.call(call.id, "get", call.id)

    def change_problem(self, id: str, problem: Json) -> Json:
        return self._with_problem(id, problem, "change_problem", id, problem)

    def withdraw(self, id: str) -> None:
        self.call(id, "withdraw", id)
        self._is_large.pop(id, None)

    def learn_long_log(self, id: str, *log: Any) -> Json:
        """One at a time."""
        return self._alone("learn_log", could_exist(id), *log)

    def export(self, id: str, file: IO[bytes]) -> None:
        """One at a time."""
        if self._needs_helper(id):
            self._alone("export", id, file=file)
        else:
            self._service.export(id, file)

    def import_(self, file: IO[bytes], id: str | None) -> Json:
        """One at a time."""
        is_large = has_problem_over(file, LARGE_BYTES)
        imported = self._alone("import_", file=file, id=id) if is_large else self._service.import_(file, id)
        self._is_large.pop(imported["id"], None)
        return imported

    def close(self) -> None:
        self._is_closed = True
        for helper in list(self._helpers.values()):
            helper.close()

    def _alone(self, method: str, *arguments: Any, **named: Any) -> Any:
        try:
            return self._helper(method).call(method, *arguments, **named)
        finally:
            if helper := self._helpers.pop(method, None):
                helper.close()

    def _with_problem(self, id: str, problem: object, method: str, *arguments: Any) -> Any:
        if len(dump_given(problem, "problem")) > LARGE_BYTES:
            self._is_large[id] = True
        try:
            return self.call(id, method, *arguments)
        finally:
            self._is_large.pop(id, None)

    def _needs_helper(self, id: str) -> bool:
        if (is_large := self._is_large.get(id)) is not None:
            return is_large
        found = self._service.database.first(queries.PROBLEM_SIZE, id=could_exist(id))
        if found is None:
            return False
        if len(self._is_large) >= _REMEMBERED:
            self._is_large.clear()
        self._is_large[id] = is_large = found.size > LARGE_BYTES
        if is_large:
            self._service.cache.take(id)
        return is_large

    def _helper(self, job: str) -> Helper:
        if self._is_closed:
            raise Stopping
        if job not in self._helpers or not self._helpers[job].is_alive:
            self._helpers[job] = Helper(self._settings)
        return self._helpers[job]
