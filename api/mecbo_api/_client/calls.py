"""The service's calls."""

import uuid
from collections.abc import Sequence
from typing import Any, Self

from mecbo_api._answers import (
    ControlPage,
    Controls,
    Deployment,
    DeploymentPage,
    Explanation,
    HistoryPage,
    Json,
    LogReceipt,
    Receipt,
    Suggestion,
)
from mecbo_api._client.transport import Transport, deployment_path, encode


def given(**fields: Any) -> Json:
    return {name: value for name, value in fields.items() if value is not None}


def suggest_body(
    deployment: str,
    context: Json | None,
    request_id: str | None,
    slot: int | None,
    observe: Sequence[Json] | None = None,
) -> bytes:
    """It always has a `request_id`, so that a retry gets the first answer again and uses no slot."""
    request_id = uuid.uuid4().hex if request_id is None else request_id
    return encode(
        given(deployment=deployment, context=context, request_id=request_id, slot=slot, observe=observe or None)
    )


class AsyncClient:
    """`Client` for asyncio: the same arguments and methods, awaited."""

    def __init__(self, url: str, api_key: str | None = None, *, deadline_s: float = 120, retries: int = 5) -> None:
        self._transport = Transport(url, api_key, deadline_s, retries)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Close the connections."""
        await self._transport.close()

    async def create(
        self, id: str, problem: Json, controller: Json | str | None = None, seed: int | None = None
    ) -> Deployment:
        """Create a deployment, or find the one that the same arguments made. `controller` is settings or a name."""
        settings = {"kind": controller} if isinstance(controller, str) else controller
        body = given(id=id, problem=problem, controller=settings, seed=seed)
        return await self._transport.json("POST", "/deployments", encode(body))

    async def get(self, id: str) -> Deployment:
        """A deployment's definition, its counts, and what it has learned."""
        return await self._transport.json("GET", deployment_path(id))

    async def list(
        self, search: str | None = None, after: str | None = None, limit: int | None = None
    ) -> DeploymentPage:
        """A page of the deployments that the key may see. Pass its `next` as `after`, until that is None."""
        query = given(search=search, after=after, limit=limit)
        return await self._transport.json("GET", "/deployments", query=query)

    async def delete(self, id: str) -> None:
        """Delete a deployment with all its history."""
        await self._transport.send("DELETE", deployment_path(id))

    async def suggest(
        self,
        deployment: str,
        context: Json | None = None,
        *,
        request_id: str | None = None,
        slot: int | None = None,
        observe: Sequence[Json] | None = None,
    ) -> Suggestion:
        """Decide the next slot, or a later `slot` if time has passed. `observe` carries earlier feedback along."""
        return await self._transport.json(
            "POST", "/suggest", suggest_body(deployment, context, request_id, slot, observe)
        )

    async def observe(self, deployment: str, suggestion: str, **feedback: Any) -> Receipt:
        """Report how a suggestion went, or `failed=True` if it gave no measurement."""
        body = {"deployment": deployment, "suggestion": suggestion, **feedback}
        return await self._transport.json("POST", "/observe", encode(body))

    async def history(self, id: str, after: int | None = None, limit: int | None = None) -> HistoryPage:
        """A page of past slots, oldest first. Pass its `next` as `after`, until that is None."""
        query = given(after=after, limit=limit)
        return await self._transport.json("GET", deployment_path(id, "/history"), query=query)

    async def explain(self, id: str, slot: int) -> Explanation:
        """A slot's item of the history, with each option's predicted cost and what ruled others out."""
        return await self._transport.json("GET", deployment_path(id, f"/history/{slot:d}"))

    async def control(self, id: str, action: str, **fields: Any) -> Controls:
        """Drain, restore, pin, unpin, pause or resume; see `mecbo.hosting.Control`."""
        body = encode({"action": action, **fields})
        return await self._transport.json("POST", deployment_path(id, "/controls"), body)

    async def controls(self, id: str, after: int | None = None, limit: int | None = None) -> ControlPage:
        """A page of the commands that were given, oldest first. Those in force are in the deployment."""
        query = given(after=after, limit=limit)
        return await self._transport.json("GET", deployment_path(id, "/controls"), query=query)

    async def change_problem(self, id: str, problem: Json) -> Deployment:
        """Move to a changed problem of the same kind, keeping what was learned about the parts that stay."""
        return await self._transport.json("PUT", deployment_path(id, "/problem"), encode(problem))

    async def learn_log(
        self, id: str, data: bytes, *, columns: Json | None = None, aliases: Json | None = None
    ) -> LogReceipt:
        """Learn from the bytes of a log file. Slots that were learned before are passed over.

        `columns` gives the file's title for a field, and `aliases` the problem's name for one in the file.
        """
        query = {
            "column": [f"{field}={title}" for field, title in (columns or {}).items()],
            "alias": [f"{name}={logged}" for logged, name in (aliases or {}).items()],
        }
        path = deployment_path(id, "/logs")
        return await self._transport.json("POST", path, _file(data), media_type="text/csv", query=query)

    async def export(self, id: str) -> bytes:
        """The whole deployment as one file."""
        return (await self._transport.send("GET", deployment_path(id, "/export"))).body

    async def import_(self, data: bytes, id: str | None = None) -> Deployment:
        """Create a deployment from an export, under its own id or another."""
        return await self._transport.json(
            "POST",
            "/deployments/import",
            _file(data),
            media_type="application/octet-stream",
            query=given(id=id),
            repeatable=False,
        )


def _file(data: bytes) -> bytes:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TypeError(f"data must be a file's bytes, as from Path.read_bytes(), not {type(data).__name__}")
    return bytes(data)
