"""The mecbo service and its client.

The names in `__all__` are public. Importing them loads none of the server's packages.
"""

from mecbo_api._client._async import AsyncClient
from mecbo_api._client._errors import ApiError, Unavailable
from mecbo_api._client._loop import AsyncControlLoop, Step
from mecbo_api._client._sync import Client, ControlLoop

__all__ = ["ApiError", "AsyncClient", "AsyncControlLoop", "Client", "ControlLoop", "Step", "Unavailable"]
