"""The commands that work on the database itself, and so need no server and no key."""

import sys
import time
from contextlib import closing
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from mecbo.typing import Json
from mecbo_api._cli.shared import DEFAULT_DB, AsJson, Db, print_json, print_table
from mecbo_api._deployments.cache import CACHE_MB
from mecbo_api._deployments.keys import REFRESH_S, create_key, list_keys, revoke_key
from mecbo_api._http.settings import Settings, api_key
from mecbo_api._store.engines import existing_file
from mecbo_api._store.opening import back_up, open_database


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
        int | None,
        Option(envvar="MECBO_MAX_IMPORT_MB", min=1, help="The largest import; by default, the room in TMPDIR."),
    ] = None,
    shutdown_s: Annotated[
        int, Option(envvar="MECBO_SHUTDOWN_S", min=1, help="How long calls in flight get to finish, on SIGTERM.")
    ] = 30,
    warm_up: Annotated[
        bool, Option(envvar="MECBO_WARM_UP", help="Compile the default controllers at start, in the background.")
    ] = True,
    log_level: Annotated[
        Level, Option(envvar="MECBO_LOG_LEVEL", case_sensitive=False, help="info logs every call.")
    ] = Level.info,
) -> None:
    """Run the server. With MECBO_API_KEY set, or any key stored, calls need a key."""
    from mecbo_api._http.serve import run_server  # slow to import, and no other command needs it

    run_server(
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
            shutdown_s=shutdown_s,
            warm_up=warm_up,
            log_level=log_level.value,
        )
    )


keys = Typer(help="Create, list and revoke API keys.", no_args_is_help=True)


@keys.command()
def create(
    name: Annotated[str, Argument(help="What the key is for.")] = "unnamed",
    deployment: Annotated[list[str] | None, Option(help="Limit it to this deployment. May be repeated.")] = None,
    read_only: Annotated[bool, Option("--read-only", help="Allow GET alone.")] = False,
    db: Db = DEFAULT_DB,
) -> None:
    """Print a new key, by default an admin's. From then on, every server on this database needs a key."""
    with closing(open_database(db)) as database:
        key = create_key(database, name, read_only, deployment or ())
    _let_servers_notice()
    print(key)
    print(f"Its hash is stored in {database.name}. The key itself cannot be shown again.", file=sys.stderr)


@keys.command("list")
def list_(as_json: AsJson = False, db: Db = DEFAULT_DB) -> None:
    """List keys, and what each allows."""
    existing_file(db)
    with closing(open_database(db)) as database:
        stored = list_keys(database)
    if as_json:
        print_json(stored)
        return
    rows = ([key["id"], key["name"], _access(key), key["created_at"], key["revoked_at"]] for key in stored)
    print_table(["id", "name", "access", "created", "revoked"], rows)


@keys.command()
def revoke(key: Annotated[str, Argument(help="A key's id, or the name of one or more.")], db: Db = DEFAULT_DB) -> None:
    """Revoke a key. Revoking the last one does not open the server."""
    existing_file(db)
    with closing(open_database(db)) as database:
        revoked = revoke_key(database, key)
    _let_servers_notice()
    print(f"Revoked {', '.join(revoked)}.")


def _let_servers_notice() -> None:
    """So that the change holds everywhere by the time that the command returns."""
    time.sleep(REFRESH_S)


def _access(key: Json) -> str:
    if key["deployments"] is None:
        return "read-only" if key["read_only"] else "admin"
    return f"{'read-only' if key['read_only'] else 'read and write'}: {', '.join(key['deployments'])}"


def backup(file: Annotated[Path, Argument(help="The copy to make.")], db: Db = DEFAULT_DB) -> None:
    """Copy a SQLite store, safely even while servers write to it."""
    back_up(db, file)
    print(f"Backed up to {file}.")
