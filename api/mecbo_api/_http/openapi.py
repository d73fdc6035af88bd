"""The OpenAPI document: each route's parameters, bodies, answers and errors."""

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi

from mecbo.typing import Json
from mecbo.validation import LAST_SLOT
from mecbo_api._deployments.exports import MEDIA_TYPE as EXPORT
from mecbo_api._deployments.requests import ID_PATTERN, MAX_PAGE, PAGE
from mecbo_api._http import openapi_bodies
from mecbo_api._http.access import OPEN_PATHS
from mecbo_api._http.middleware import MEDIA_TYPE as PROBLEM
from mecbo_api._http.openapi_bodies import ref, schemas
from mecbo_api._store.snapshots import RELEASE

_ABOUT = (
    "Create a deployment, then in each slot call `/suggest`, act on the decision, and report to `/observe`. "
    "A refused call changes nothing, and a 2xx answer means that the change is on disk."
)
_ERRORS = {
    401: "A key is needed, or the one given is unknown or revoked.",
    403: "The key does not allow this, or the call comes from a foreign web page.",
    404: "There is no such deployment or suggestion.",
    409: "It conflicts with an earlier call.",
    413: "The body is too large.",
    422: "A field is invalid or unknown.",
    503: "The store cannot be reached or written. Send the same call again.",
}
_ID = {"type": "string", "pattern": f"^{ID_PATTERN}$"}


def describe(app: FastAPI) -> Json:
    document = get_openapi(title="mecbo", version=RELEASE, description=_ABOUT, routes=app.routes)
    for (method, path), operation in _operations().items():
        if "{id}" in path:
            in_path = {"name": "id", "in": "path", "required": True, "schema": _ID, "example": "my-offloading"}
            operation["parameters"] = [in_path, *operation.get("parameters", ())]
        document["paths"][path][method] = operation
    for path, operations in document["paths"].items():
        for operation in operations.values():
            if path in OPEN_PATHS:
                operation["security"] = []
            else:
                operation["responses"] |= _errors(401, 403, 503)
    components = document.setdefault("components", {})
    components["schemas"] = components.get("schemas", {}) | schemas()
    components["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
    return document | {"security": [{"key": []}, {}]}


def _operations() -> dict[tuple[str, str], Json]:
    sizes = {"type": "integer", "minimum": 1, "default": PAGE}
    limit = _query("limit", sizes, f"The most items on a page. No page has more than {MAX_PAGE}.")
    slot = {"type": "integer", "minimum": 0, "maximum": LAST_SLOT}
    pairs = {"type": "array", "items": {"type": "string", "pattern": "^[^=]+=.+$"}}
    follow = "The `next` of the page before."
    return {
        ("post", "/suggest"): _operation(
            "loop/suggest",
            "Decide the next slot. Feedback in `observe` is applied first, in the same commit. "
            "A repeated `request_id` returns the first answer again, and uses no slot.",
            {200: _json("Suggestion", "The decision.")} | _errors(404, 409, 413, 422),
            body=_json("SuggestCall"),
        ),
        ("post", "/observe"): _operation(
            "loop/observe",
            "Report what a slot cost. Feedback may come late or out of order, and the same twice changes nothing.",
            {200: _json("Receipt", "The feedback is stored.")} | _errors(404, 409, 413, 422),
            body=_json("ObserveCall"),
        ),
        ("post", "/deployments"): _operation(
            "deployments/create_deployment",
            "Create a deployment. The same body again is harmless.",
            {201: _json("Deployment", "It is new."), 200: _json("Deployment", "The same call created it before.")}
            | _errors(409, 413, 422),
            body=_json("CreateCall"),
        ),
        ("get", "/deployments"): _operation(
            "deployments/list_deployments",
            "List deployments. They come in order of id, and only those that the key covers.",
            {200: _json("DeploymentPage", "One page.")} | _errors(422),
            _query("search", {"type": "string", "maxLength": 128}, "Part of an id, in any case."),
            _query("after", {"type": "string", "pattern": f"^({ID_PATTERN})?$"}, follow),
            limit,
        ),
        ("get", "/deployments/{id}"): _operation(
            "deployments/get_deployment",
            "Read a deployment. It has the definition, the counts, and what has been learned.",
            {200: _json("Deployment", "The deployment.")} | _errors(404, 422),
        ),
        ("delete", "/deployments/{id}"): _operation(
            "deployments/delete_deployment",
            "Delete a deployment. Its history goes with it.",
            {204: {"description": "It is gone."}} | _errors(404),
        ),
        ("put", "/deployments/{id}/problem"): _operation(
            "deployments/change_problem",
            "Change the problem. What was learned about the parts that stay is kept, and so are open suggestions.",
            {200: _json("Deployment", "The deployment, as changed.")} | _errors(404, 413, 422),
            body=_json("Problem"),
        ),
        ("get", "/deployments/{id}/history"): _operation(
            "data/get_history",
            "Read the history. Each suggestion comes with its feedback, oldest first.",
            {200: _json("HistoryPage", "One page. Go on until `next` is null.")} | _errors(404, 422),
            _query("after", slot | {"minimum": -1}, follow),
            limit,
        ),
        ("get", "/deployments/{id}/history/{slot}"): _operation(
            "data/explain_decision",
            "Explain a decision. It has each option's predicted cost, and what ruled others out.",
            {200: _json("Explanation", "The slot's item of the history, with the reasons.")} | _errors(404, 422),
            {"name": "slot", "in": "path", "required": True, "schema": slot, "example": 0},
        ),
        ("post", "/deployments/{id}/controls"): _operation(
            "deployments/give_control",
            "Drain, pin or pause, or end one of those. A command that leaves no possible decision is refused.",
            {200: _json("Controls", "The controls now in force.")} | _errors(404, 413, 422),
            body=_json("Control"),
        ),
        ("get", "/deployments/{id}/controls"): _operation(
            "deployments/list_controls",
            "List the commands that were given. They come oldest first; those in force are in the deployment.",
            {200: _json("ControlPage", "One page. Go on until `next` is null.")} | _errors(404, 422),
            _query("after", slot | {"minimum": -1}, follow),
            limit,
        ),
        ("post", "/deployments/{id}/logs"): _operation(
            "data/learn_log",
            "Learn from past slots. A file with a bad row is refused whole, and no slot is learned twice.",
            {200: _json("LogReceipt", "The slots are stored.")} | _errors(404, 413, 422),
            _query("column", pairs, "`FIELD=TITLE`: the column that gives a field."),
            _query("alias", pairs, "`NAME=LOGGED`: what the log calls a target or a device."),
            body=_text("text/csv", openapi_bodies.LOG),
        ),
        ("get", "/deployments/{id}/export"): _operation(
            "data/export_deployment",
            "Export a deployment. The file is versioned, and ends in a checksum.",
            {200: _text(EXPORT, openapi_bodies.EXPORT, "The file.")} | _errors(404),
        ),
        ("post", "/deployments/import"): _operation(
            "data/import_deployment",
            "Import a deployment. Send the exported bytes, under any media type.",
            {201: _json("Deployment", "It is new.")} | _errors(409, 413, 422),
            _query("id", {"type": "string", "pattern": f"^({ID_PATTERN})?$"}, "By default, the exported id."),
            body=_text("application/octet-stream", openapi_bodies.EXPORT),
        ),
        ("get", "/healthz"): _operation(
            "server/check_health", "Check the process. It never needs a key.", {200: _json("Health", "It runs.")}
        ),
        ("get", "/readyz"): _operation(
            "server/check_readiness", "Check the store. Any key will do.", {200: _json("Health", "It can be reached.")}
        ),
        ("get", "/metrics"): _operation(
            "server/get_metrics",
            "Read Prometheus metrics. They are summed over this server's workers.",
            {200: _text("text/plain", openapi_bodies.METRICS, "The metrics.")},
        ),
    }


def _operation(name: str, text: str, responses: dict, *parameters: Json, body: Json | None = None) -> Json:
    (tag, operation_id), (summary, description) = name.split("/"), text.split(". ", 1)
    operation: Json = {"tags": [tag], "operationId": operation_id, "summary": summary, "description": description}
    if parameters:
        operation["parameters"] = list(parameters)
    if body:
        operation["requestBody"] = {"required": True, "content": body["content"]}
    return operation | {"responses": {str(status): answer for status, answer in responses.items()}}


def _query(name: str, schema: Json, description: str) -> Json:
    return {"name": name, "in": "query", "description": description, "schema": schema}


def _json(schema: str, description: str = "") -> Json:
    content = {"schema": ref(schema), "examples": openapi_bodies.examples(schema)}
    return {"description": description, "content": {"application/json": content}}


def _text(media_type: str, example: str, description: str = "") -> Json:
    return {"description": description, "content": {media_type: {"schema": {"type": "string"}, "example": example}}}


def _errors(*statuses: int) -> dict:
    content = {PROBLEM: {"schema": ref("Error")}}
    return {str(status): {"description": _ERRORS[status], "content": content} for status in statuses}
