"""The mecbo service and its client.

The names in `__all__` are public. Importing them loads none of the server's packages. The dispatcher's names
load the library, and so NumPy, when they are first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mecbo_api._client.blocking import Client, ControlLoop
from mecbo_api._client.calls import AsyncClient
from mecbo_api._client.loop import AsyncControlLoop, Step
from mecbo_api._client.transport import ApiError, Unavailable

if TYPE_CHECKING:
    from mecbo_api._client.dispatch import AsyncDispatcher, AsyncDispatchTransport, Dispatcher, DispatchTransport, Task

__all__ = [
    "ApiError",
    "AsyncClient",
    "AsyncControlLoop",
    "AsyncDispatchTransport",
    "AsyncDispatcher",
    "Client",
    "ControlLoop",
    "DispatchTransport",
    "Dispatcher",
    "Step",
    "Task",
    "Unavailable",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("mecbo_api._client.dispatch"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
