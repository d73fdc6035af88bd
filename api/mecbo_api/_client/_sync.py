"""The client and the control loop for programs without asyncio."""

from collections import deque

from mecbo_api._answers import Json
from mecbo_api._client._async import AsyncClient
from mecbo_api._client._blocking import Blocking, blocking
from mecbo_api._client._loop import AsyncControlLoop


class Client(Blocking[AsyncClient]):
    """The service's calls, for any number of threads. A failure raises `ApiError`.

    `api_key` defaults to `MECBO_API_KEY`. While the server is away a call is tried up to `retries` more times,
    and whatever happens it ends within `deadline_s`.
    """

    def __init__(self, url: str, api_key: str | None = None, *, deadline_s: float = 120, retries: int = 5) -> None:
        super().__init__(AsyncClient(url, api_key, deadline_s=deadline_s, retries=retries))

    close = blocking(AsyncClient.close)
    create = blocking(AsyncClient.create)
    get = blocking(AsyncClient.get)
    list = blocking(AsyncClient.list)
    delete = blocking(AsyncClient.delete)
    suggest = blocking(AsyncClient.suggest)
    observe = blocking(AsyncClient.observe)
    history = blocking(AsyncClient.history)
    change_problem = blocking(AsyncClient.change_problem)
    learn_log = blocking(AsyncClient.learn_log)
    export = blocking(AsyncClient.export)
    import_ = blocking(AsyncClient.import_)


class ControlLoop(Blocking[AsyncControlLoop]):
    """Suggest and observe for one deployment, on time even while the server is away.

    Each call ends within `deadline_s`. With no answer, `suggest` repeats the last good decision as a marked fallback,
    or before there is one the decision `fallback`. Up to `max_queued` observations wait for the server's return.
    """

    def __init__(
        self,
        client: Client,
        deployment: str,
        *,
        deadline_s: float = 1,
        fallback: Json | None = None,
        max_queued: int = 10_000,
    ) -> None:
        if not isinstance(client, Client):
            raise TypeError("ControlLoop takes a Client; with an AsyncClient, use AsyncControlLoop")
        super().__init__(
            AsyncControlLoop(client._twin, deployment, deadline_s=deadline_s, fallback=fallback, max_queued=max_queued)
        )

    @property
    def queued(self) -> int:
        """How many observations are waiting for the server."""
        return self._twin.queued

    @property
    def undelivered(self) -> deque[tuple[Json, str]]:
        """The latest `max_queued` observations that were given up, each with the reason. All are logged too."""
        return self._twin.undelivered

    suggest = blocking(AsyncControlLoop.suggest)
    observe = blocking(AsyncControlLoop.observe)
    flush = blocking(AsyncControlLoop.flush)
    close = blocking(AsyncControlLoop.close)
