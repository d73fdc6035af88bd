"""The mecbo service and its client.

The names in `__all__` are public. Importing them loads none of the server's packages.
"""

from mecbo_api._client.blocking import Client, ControlLoop
from mecbo_api._client.calls import AsyncClient
from mecbo_api._client.loop import AsyncControlLoop, Step
from mecbo_api._client.transport import ApiError, Unavailable

__all__ = ["ApiError", "AsyncClient", "AsyncControlLoop", "Client", "ControlLoop", "Step", "Unavailable"]
