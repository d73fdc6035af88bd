"""The service without HTTP. Its methods take and return plain JSON values."""

import hashlib
import json
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import IO, Any, Self

from sqlalchemy import exc

from mecbo.hosting import Supervisor, build_controller, explain, read_controller, read_problem
from mecbo.typing import Json
from mecbo.validation import Slot, parse, plain, quote
from mecbo_api._deployments import calls, faults, views
from mecbo_api._deployments.cache import CACHE_MB, Cache
from mecbo_api._deployments.exports import export_deployment
from mecbo_api._deployments.imports import import_deployment
from mecbo_api._deployments.live import Live, read_suggestion
from mecbo_api._deployments.replay import stored_problem
from mecbo_api._deployments.requests import (
    CreateCall,
    DeploymentId,
    Report,
    SuggestCall,
    could_exist,
    no_deployment,
    read_observe_call,
)
from mecbo_api._errors import Conflict, NotFound, Stale, Unavailable
from mecbo_api._json import dump, dump_given, finite, load
from mecbo_api._store import lifecycle, queries
from mecbo_api._store.database import Database
from mecbo_api._store.history import History
from mecbo_api._store.opening import open_database, open_in_memory
from mecbo_api._store.tables import problems


class Service:
    """Safe to call from many threads, and beside other processes on the same database."""

    def __init__(self, database: Database, *, cache_mb: float = CACHE_MB, retain: int | None = None) -> None:
        self.database = database
        self.cache = Cache(database, cache_mb * 2**20, retain)

    @classmethod
    def open(cls, db: str) -> Self:
        """A service on `sqlite:///PATH` or `postgresql://…`, whose tables it creates or upgrades."""
        return cls(open_database(db))

    @classmethod
    def in_memory(cls) -> Self:
        """A private service that keeps nothing once it is closed."""
        return cls(open_in_memory())

    def close(self) -> None:
        self.database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def create(self, id: str, problem: Json, controller: Json | str | None = None, seed: int | None = None) -> Json:
        settings = {"kind": controller} if isinstance(controller, str) else controller
        self.add(parse(CreateCall, {"id": id, "problem": problem, "controller": settings, "seed": seed}))
        return self.get(id)

    def add(self, call: CreateCall) -> bool:
        """Whether the deployment is new, and not the result of the same call made before."""
        problem, seed = read_problem(call.problem), call.seed or 0
        options = read_controller(call.controller, problem.kind)
        controller = build_controller(problem, options, seed)
        # The controller as it was asked for, so that the same call still matches after the default has changed.
        asked = [problem.model_dump(exclude_defaults=True), call.controller or {}, seed]
        origin = hashlib.sha256(json.dumps(asked, sort_keys=True).encode()).hexdigest()
        row = lifecycle.new_row(id=call.id, kind=problem.kind, controller=options.pop("kind"), seed=seed)
        row |= {"options": dump_given(options, "controller"), "origin": origin, "created_at": time.time()}
        first = {"revision": 0, "definition": (definition := dump(call.problem))}
        while (existing := self.database.first(queries.DEPLOYMENT, id=call.id)) is None:
            with suppress(exc.IntegrityError):
                with self.database.write() as connection:
                    number = lifecycle.add(connection, row)
                    connection.execute(queries.INSERT[problems], {"deployment": number, **first})
                live = Live(self.database, row | {"number": number}, Supervisor(controller), definition)
                live.measure()
                self.cache.put(call.id, live)
                return True
        if existing.origin != origin:
            raise Conflict(f"id: deployment {quote(call.id)} exists, with another problem, controller or seed.")
        return False

    def get(self, id: str) -> Json:
        return self.cache.run(could_exist(id), _describe)

    def list(
        self,
        search: str | None = None,
        after: str | None = None,
        limit: int | None = None,
        *,
        only: frozenset[str] | None = None,
    ) -> Json:
        """A page of summaries, in order of id. `only` holds the ids that the caller may see."""
        return views.deployments_page(self.database, search, after, limit, only)

    def delete(self, id: str) -> None:
        self.withdraw(id)
        self.tidy()

    def withdraw(self, id: str) -> None:
        """Deletes a deployment, but leaves its rows for `tidy`, since a long history takes long to clear out."""
        if lifecycle.hide(self.database, could_exist(id)) is None:
            raise no_deployment(id)
        self.cache.take(id)

    def tidy(self) -> None:
        with suppress(Unavailable):  # the next delete or start will try again
            lifecycle.purge_abandoned(self.database)

    def suggest(
        self,
        deployment: str,
        context: Json | None = None,
        *,
        request_id: str | None = None,
        slot: int | None = None,
        observe: Sequence[Json] | None = None,
    ) -> Json:
        fields = {"deployment": deployment, "context": context, "request_id": request_id, "slot": slot}
        return self.decide(parse(SuggestCall, fields | {"observe": plain(observe)}))

    def decide(self, call: SuggestCall, is_gone: Callable[[], bool] = lambda: False) -> Json:
        """`is_gone` says whether the caller has given up."""
        return self.cache.run(call.deployment, lambda live: calls.suggest(live, call, is_gone), writes=True)

    def observe(self, /, deployment: str, suggestion: str, *, failed: bool = False, **feedback: Any) -> Json:
        fields = {"deployment": deployment, "suggestion": suggestion, "failed": failed}
        return self.learn(*read_observe_call(fields | feedback))

    def learn(self, deployment: str, report: Report) -> Json:
        return self.cache.run(deployment, lambda live: calls.observe(live, report), writes=True)

    def control(self, id: str, action: str, **fields: Any) -> Json:
        """Drain, restore, pin, unpin, pause or resume; see `mecbo.hosting.Control`."""
        return self.command(id, plain({"action": action, **fields}))

    def command(self, id: str, control: Json) -> Json:
        def apply(live: Live) -> Json:
            calls.control(live, control)
            return {"deployment": id, "controls": _in_force(live)}

        return self.cache.run(could_exist(id), apply)

    def controls(self, id: str, after: int | None = None, limit: int | None = None) -> Json:
        """A page of the commands that were given, oldest first. Those in force are in the deployment."""
        return views.controls_page(self.database, could_exist(id), after, limit)

    def explain(self, id: str, slot: int) -> Json:
        """A slot's item of the history, and why its decision was made."""
        slot = parse(Slot, slot, "slot")
        while found := self.database.first(queries.DEPLOYMENT, id=could_exist(id)):
            stored = History(self.database, found.number).slot(slot)
            if stored is None:
                dropped = ", or retention has dropped it" if found.cut else ""
                raise NotFound(f"slot: deployment {quote(id)} made no decision in slot {slot}{dropped}.")
            with suppress(Stale):
                problem, _ = stored_problem(self.database, found._asdict(), stored.revision)
                why = explain(problem, found.controller, read_suggestion(stored._mapping))
                return views.history_item(stored._mapping) | finite(why)
        raise no_deployment(id)

    def history(self, id: str, after: int | None = None, limit: int | None = None) -> Json:
        return views.history_page(self.database, could_exist(id), after, limit)

    def change_problem(self, id: str, problem: Json) -> Json:
        def change(live: Live) -> Json:
            calls.change_problem(live, read_problem(problem), dump(problem))
            return _describe(live)

        return self.cache.run(could_exist(id), change)

    def learn_log(self, id: str, data: bytes, columns: Json | None = None, aliases: Json | None = None) -> Json:
        return self.cache.run(could_exist(id), lambda live: calls.learn_log(live, data, columns, aliases), long=True)

    def export(self, id: str, file: IO[bytes]) -> None:
        export_deployment(self.database, could_exist(id), file)

    def import_(self, file: IO[bytes], id: str | None = None) -> Json:
        return self.get(import_deployment(self.database, file, parse(DeploymentId | None, id, "id")))


def _describe(live: Live) -> Json:
    learned = faults.status(live.row, live.supervisor)
    return views.summary(live.row) | {"problem": load(live.definition), "learned": learned, "controls": _in_force(live)}


def _in_force(live: Live) -> list[Json]:
    return [views.control(each) for each in live.supervisor.controls(time.time())]
