"""Puts the application together."""

import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import cache

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Receive, Scope, Send

from mecbo_api._dashboard import _pages
from mecbo_api._dashboard import _routes as _dashboard_routes
from mecbo_api._errors import Unavailable
from mecbo_api._http import _routes, _transfer_routes
from mecbo_api._http._access import Access
from mecbo_api._http._gate import Gate
from mecbo_api._http._lane import Lane
from mecbo_api._http._problems import problem_response
from mecbo_api._http._runner import Runner
from mecbo_api._keys import Keyring
from mecbo_api._openapi._document import describe
from mecbo_api._service import Service
from mecbo_api._settings import Settings
from mecbo_api._store._database import Database
from mecbo_api._store._lifecycle import purge_abandoned

# A router added here is closed by keys, except at the paths that `_access` lists as open.
ROUTERS = (_routes.router, _transfer_routes.router, _pages.router, _dashboard_routes.router)


def create_app(database: Database, keyring: Keyring, settings: Settings) -> ASGIApp:
    runner = Runner()

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        threading.Thread(target=_tidy, args=(database,), daemon=True).start()
        yield
        app.state.lane.close()
        runner.close()
        database.close()

    # FastAPI's own documentation pages load scripts from the internet.
    app = FastAPI(lifespan=lifespan, docs_url=None, redoc_url=None, redirect_slashes=False)
    app.state.service = Service(database, cache_mb=settings.cache_mb, retain=settings.retain_slots)
    app.state.runner = runner
    app.state.lane = Lane(app.state.service, runner)
    app.state.settings = settings
    for router in ROUTERS:
        app.include_router(router)
    for error in (HTTPException, RequestValidationError):
        app.add_exception_handler(error, _as_problem)
    app.openapi = cache(lambda: describe(app))  # type: ignore[method-assign]
    access = Access(keyring, runner, settings)
    app.add_middleware(Gate, access=access)
    return _with_shortcuts(app, access, _routes.EVERY_SLOT)


def _with_shortcuts(app: FastAPI, access: Access, routes: list[APIRoute]) -> ASGIApp:
    """Calls to `routes` pass the gate and nothing else: FastAPI's layers add nothing to them but time."""
    shortcuts = {(method, route.path): route for route in routes for method in route.methods or ()}

    async def call_endpoint(scope: Scope, receive: Receive, send: Send) -> None:
        response = await scope["route"].endpoint(Request(scope, receive))
        await response(scope, receive, send)

    gate = Gate(call_endpoint, access)

    async def dispatch(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and (route := shortcuts.get((scope["method"], scope["path"]))):
            scope["app"], scope["route"] = app, route
            await gate(scope, receive, send)
        else:
            await app(scope, receive, send)

    return dispatch


async def _as_problem(request: Request, error: Exception) -> Response:
    return problem_response(request, error)


def _tidy(database: Database) -> None:
    with suppress(Unavailable):
        purge_abandoned(database)
