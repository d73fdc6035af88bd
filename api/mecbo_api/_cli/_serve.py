"""`mecbo serve`."""

from enum import StrEnum
from typing import Annotated

from typer import Option

from mecbo_api._cli._options import DEFAULT_DB, Db
from mecbo_api._settings import CACHE_MB, Settings, api_key


class Level(StrEnum):
    debug = "debug"
    info = "info"
    warning = "warning"
    error = "error"


def serve(
    host: Annotated[str, Option(envvar="MECBO_HOST", help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, Option(envvar="MECBO_PORT", min=0, max=65535, help="0 picks a free one.")] = 8000,
    db: Db = DEFAULT_DB,
    workers: Annotated[int, Option(envvar="MECBO_WORKERS", min=1, max=256, help="Processes; one a core at most.")] = 1,
    allow_open: Annotated[
        bool, Option("--allow-open", envvar="MECBO_ALLOW_OPEN", help="Listen beyond loopback even with no key.")
    ] = False,
    allowed_host: Annotated[
        list[str] | None,
        Option(envvar="MECBO_ALLOWED_HOST", help="A name that a server with no key answers to. May be repeated."),
    ] = None,
    retain_slots: Annotated[
        int | None,
        Option(envvar="MECBO_RETAIN_SLOTS", min=100, help="Drop history, keeping at least this many answered slots."),
    ] = None,
    cache_mb: Annotated[
        int, Option(envvar="MECBO_CACHE_MB", min=0, help="Memory for live controllers, in each process.")
    ] = CACHE_MB,
    max_import_mb: Annotated[
        int, Option(envvar="MECBO_MAX_IMPORT_MB", min=1, help="The largest export that may be imported.")
    ] = 1024,
    log_level: Annotated[
        Level, Option(envvar="MECBO_LOG_LEVEL", case_sensitive=False, help="info logs every call.")
    ] = Level.info,
) -> None:
    """Run the server. With MECBO_API_KEY set, or any key stored, calls need a key."""
    from mecbo_api import _server  # slow to import, and no other command needs it

    _server.serve(
        Settings(
            host=host,
            port=port,
            db=db,
            workers=workers,
            api_key=api_key(),
            allow_open=allow_open,
            allowed_hosts=allowed_host or [],
            retain_slots=retain_slots,
            cache_mb=cache_mb,
            max_import_mb=max_import_mb,
            log_level=log_level.value,
        )
    )
