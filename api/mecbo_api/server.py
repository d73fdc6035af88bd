"""Run the service from Python: in this process with `Service`, or over HTTP with `local_server`.

`Service` has the methods of `mecbo_api.Client`, so a program can drive either. A call that it turns down raises
`mecbo.InvalidInput` or a `Refusal`; a database or port that cannot be used raises `CannotStart`.
`held_bytes` measures memory as the service's cache does.
"""

from mecbo_api._deployments.live import held_bytes
from mecbo_api._deployments.service import Service
from mecbo_api._errors import CannotStart, Refusal
from mecbo_api._process import LocalServer, local_server

__all__ = ["CannotStart", "LocalServer", "Refusal", "Service", "held_bytes", "local_server"]
