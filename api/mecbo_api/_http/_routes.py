"""The routes. Bodies are read by hand, since their shape depends on the deployment; `_openapi` describes them."""

from contextlib import nullcontext
from functools import partial

from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute
from prometheus_client import CONTENT_TYPE_LATEST

from mecbo.validation import Name, parse
from mecbo_api import _metrics
from mecbo_api._http._exchange import (
    MAX_LOG_MB,
    body,
    header,
    in_thread,
    in_turn,
    json_body,
    located,
    permit,
    query,
    reply,
    service,
)
from mecbo_api._requests import CreateCall, SuggestCall, read_observe_call

router = APIRouter()

# A queue that no deployment can be named after. Reading a log takes up to a hundred times its size in memory.
_LARGE_LOGS = "/logs"


@router.post("/suggest")
async def suggest(request: Request) -> Response:
    fields = await json_body(request)
    # Lets a proxy send a call to a second replica without using a second slot.
    if fields.get("request_id") is None and (key := header(request, b"idempotency-key")):
        fields["request_id"] = parse(Name, key.decode("latin-1"), "Idempotency-Key")
    call = parse(SuggestCall, fields)
    permit(request, call.deployment)
    return reply(await request.app.state.lane.suggest(call))


@router.post("/observe")
async def observe(request: Request) -> Response:
    call, feedback = read_observe_call(await json_body(request))
    permit(request, call.deployment)
    return reply(await request.app.state.lane.observe(call, feedback))


EVERY_SLOT = [route for route in router.routes if isinstance(route, APIRoute) and route.endpoint in (suggest, observe)]


@router.post("/deployments")
async def create_deployment(request: Request) -> Response:
    call = parse(CreateCall, await json_body(request))

    def create() -> Response:
        is_new = service(request).add(call)
        return reply(service(request).get(call.id), 201 if is_new else 200)

    return located(await in_turn(request, call.id, create), call.id)


@router.get("/deployments")
async def list_deployments(request: Request) -> Response:
    given = query(request, search=str, after=str, limit=int)
    return reply(
        await in_thread(request, partial(service(request).list, **given, only=request.state.grant.deployments))
    )


@router.get("/deployments/{id}")
async def get_deployment(request: Request, id: str) -> Response:
    return reply(await in_turn(request, id, service(request).get, id))


@router.delete("/deployments/{id}")
async def delete_deployment(request: Request, id: str) -> Response:
    await in_turn(request, id, service(request).delete, id)
    return Response(status_code=204)


@router.get("/deployments/{id}/history")
async def get_history(request: Request, id: str) -> Response:
    permit(request, id)
    given = query(request, after=int, limit=int)
    return reply(await in_thread(request, partial(service(request).history, id, **given)))


@router.put("/deployments/{id}/problem")
async def change_problem(request: Request, id: str) -> Response:
    return reply(await in_turn(request, id, service(request).change_problem, id, await json_body(request)))


@router.post("/deployments/{id}/logs")
async def learn_log(request: Request, id: str) -> Response:
    permit(request, id)
    data = await body(request, MAX_LOG_MB)
    async with request.app.state.runner.turn(_LARGE_LOGS) if len(data) > 2**20 else nullcontext():
        return reply(await in_turn(request, id, service(request).learn_log, id, data))


@router.head("/healthz", include_in_schema=False)  # as many load balancers ask
@router.get("/healthz")
async def check_health() -> Response:
    return reply({"status": "ok"})


@router.get("/readyz")
async def check_readiness(request: Request) -> Response:
    await in_thread(request, service(request).database.check)
    return reply({"status": "ok"})


@router.get("/metrics")
async def get_metrics(request: Request) -> Response:
    permit(request, None)
    return Response(await in_thread(request, _metrics.exposition), media_type=CONTENT_TYPE_LATEST)
