"""Puts the application together."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import cache

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from mecbo_api._deployments.keys import Keyring
from mecbo_api._deployments.rehearsal import rehearse
from mecbo_api._deployments.service import Service
from mecbo_api._http import routes
from mecbo_api._http.access import Access
from mecbo_api._http.dashboard import pages
from mecbo_api._http.dashboard import routes as dashboard_routes
from mecbo_api._http.middleware import Gate, problem_response
from mecbo_api._http.openapi import describe
from mecbo_api._http.placement import Placement
from mecbo_api._http.runner import Runner
from mecbo_api._http.settings import Settings
from mecbo_api._store.database import Database

# A router added here is closed by keys, except at the paths that `access` lists as open.
ROUTERS = (routes.router, pages.router, dashboard_routes.router)


def create_app(database: Database, keyring: Keyring, settings: Settings, on_stop: Callable[[], None]) -> ASGIApp:
    runner, service = Runner(), Service(database, cache_mb=settings.cache_mb, retain=settings.retain_slots)
    placement = Placement(service, settings)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        runner.in_background(service.tidy)
        if settings.warm_up:
            runner.in_thread(rehearse)
        yield
        on_stop()
        database.close()
        placement.close()
        runner.close()

    # FastAPI's own documentation pages load scripts from the internet.
    app = FastAPI(lifespan=lifespan, docs_url=None, redoc_url=None, redirect_slashes=False)
    app.state.service = service
    app.state.placement = placement
    app.state.runner = runner
    app.state.settings = settings
    for router in ROUTERS:
        app.include_router(router)
    for error in (HTTPException, RequestValidationError):
        app.add_exception_handler(error, _as_problem)
    app.openapi = cache(lambda: describe(app))  # type: ignore[method-assign]
    app.add_middleware(Gate, access=Access(keyring, runner, settings))
    return app


async def _as_problem(request: Request, error: Exception) -> Response:
    return problem_response(request, error)
