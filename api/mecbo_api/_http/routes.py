"""The routes. Bodies are read by hand, since their shape depends on the deployment; `openapi` describes them."""

from functools import partial

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST

from mecbo.validation import Name, parse
from mecbo_api._deployments import standing
from mecbo_api._deployments.log_choices import read_log_choices
from mecbo_api._deployments.requests import CreateCall, SuggestCall, read_observe_call
from mecbo_api._http import transfers
from mecbo_api._http.exchange import (
    MAX_LOG_MB,
    body,
    header,
    in_thread,
    in_turn,
    json_body,
    located,
    on_controller,
    permit,
    placement,
    query,
    reply,
    service,
    watching_caller,
    whole_number,
)
from mecbo_api._http.placement import is_long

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
    with watching_caller(request) as is_gone:
        return reply(await in_turn(request, call.deployment, placement(request).decide, call, is_gone))


@router.post("/observe")
async def observe(request: Request) -> Response:
    id, report = read_observe_call(await json_body(request))
    return reply(await on_controller(request, id, "learn", report))


@router.post("/deployments")
async def create_deployment(request: Request) -> Response:
    call = parse(CreateCall, await json_body(request))
    is_new, deployment = await in_turn(request, call.id, placement(request).add, call)
    return located(reply(deployment, 201 if is_new else 200), call.id)


@router.get("/deployments")
async def list_deployments(request: Request) -> Response:
    given = query(request, search=str, after=str, limit=int)
    return reply(
        await in_thread(request, partial(service(request).list, **given, only=request.state.grant.deployments))
    )


@router.get("/deployments/{id}")
async def get_deployment(request: Request, id: str) -> Response:
    return reply(await on_controller(request, id, "get"))


@router.delete("/deployments/{id}")
async def delete_deployment(request: Request, id: str) -> Response:
    await in_turn(request, id, placement(request).withdraw, id)
    request.app.state.runner.in_background(service(request).tidy)
    return Response(status_code=204)


@router.get("/deployments/{id}/history")
async def get_history(request: Request, id: str) -> Response:
    permit(request, id)
    given = query(request, after=int, limit=int)
    return reply(await in_thread(request, partial(service(request).history, id, **given)))


@router.get("/deployments/{id}/history/{slot}")
async def explain_decision(request: Request, id: str, slot: str) -> Response:
    permit(request, id)
    return reply(await in_thread(request, service(request).explain, id, whole_number(slot, "slot")))


@router.post("/deployments/{id}/controls")
async def give_control(request: Request, id: str) -> Response:
    return reply(await on_controller(request, id, "command", await json_body(request)))


@router.get("/deployments/{id}/controls")
async def list_controls(request: Request, id: str) -> Response:
    permit(request, id)
    given = query(request, after=int, limit=int)
    return reply(await in_thread(request, partial(service(request).controls, id, **given)))


@router.put("/deployments/{id}/problem")
async def change_problem(request: Request, id: str) -> Response:
    return reply(await in_turn(request, id, placement(request).change_problem, id, await json_body(request)))


@router.post("/deployments/{id}/logs")
async def learn_log(request: Request, id: str) -> Response:
    permit(request, id)
    columns, aliases = read_log_choices(request.query_params.multi_items())
    data = await body(request, MAX_LOG_MB)
    if not is_long(data):
        return reply(await on_controller(request, id, "learn_log", data, columns, aliases))
    async with request.app.state.runner.turn(_LARGE_LOGS):
        return reply(await in_turn(request, id, placement(request).learn_long_log, id, data, columns, aliases))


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
    return Response(
        await in_thread(request, standing.exposition, service(request).database), media_type=CONTENT_TYPE_LATEST
    )


@router.get("/deployments/{id}/export")
async def export_deployment(request: Request, id: str) -> Response:
    permit(request, id)
    return await transfers.send_export(request, id)


@router.post("/deployments/import")
async def import_deployment(request: Request) -> Response:
    id = query(request, id=str)["id"]
    permit(request, id)
    imported = await transfers.take_import(request, id)
    return located(reply(imported, 201), imported["id"])
