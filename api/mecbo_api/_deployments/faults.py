"""Contains a controller's bugs, so that they cost one call and not the deployment."""

import logging
import math
from collections.abc import Callable
from typing import TypeVar

from mecbo.hosting import Supervisor
from mecbo.typing import Json
from mecbo_api import _metrics
from mecbo_api._errors import ControllerFault
from mecbo_api._json import dump, load

log = logging.getLogger("mecbo_api.controllers")
T = TypeVar("T")


def report(row: Json, doing: str) -> ControllerFault:
    """Logs and counts the exception being handled."""
    _metrics.CONTROLLER_FAULTS.inc()
    log.exception("The controller failed to %s.", doing, extra={"deployment": row["id"]})
    return ControllerFault(
        f"The controller {row['controller']} failed to {doing}, and nothing was changed. The log has the cause."
    )


def attempt(row: Json, doing: str, work: Callable[[], T], otherwise: T) -> T:
    """For what a call can do without."""
    try:
        return work()
    except Exception:
        report(row, doing)
        return otherwise


def status(row: Json, supervisor: Supervisor) -> Json:
    return attempt(row, "give its status", lambda: load(dump(supervisor.status()), finite=True), {})


def gauges(row: Json, supervisor: Supervisor) -> str | None:
    def read() -> str | None:
        finite = {name: float(value) for name, value in supervisor.gauges().items() if math.isfinite(value)}
        return dump(finite) if finite else None

    return attempt(row, "give its gauges", read, None)


def alerts(row: Json, supervisor: Supervisor) -> str:
    return attempt(row, "give its alerts", lambda: dump([alert._asdict() for alert in supervisor.alerts()]), "[]")
