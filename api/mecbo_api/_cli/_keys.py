"""`mecbo keys`. It works on the database itself, so it needs no server and no key."""

import sys
import time
from contextlib import closing
from typing import Annotated

from typer import Argument, Option, Typer

from mecbo.typing import Json
from mecbo_api._cli._options import DEFAULT_DB, AsJson, Db
from mecbo_api._cli._output import print_json, print_table
from mecbo_api._keys import REFRESH_S, create_key, list_keys, revoke_key
from mecbo_api._store._database import existing_file
from mecbo_api._store._open import open_database

app = Typer(help="Create, list and revoke API keys.", no_args_is_help=True)


@app.command()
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


@app.command("list")
def list_(as_json: AsJson = False, db: Db = DEFAULT_DB) -> None:
    """List keys, and what each allows."""
    existing_file(db)
    with closing(open_database(db)) as database:
        keys = list_keys(database)
    if as_json:
        print_json(keys)
        return
    rows = ([key["id"], key["name"], _access(key), key["created_at"], key["revoked_at"]] for key in keys)
    print_table(["id", "name", "access", "created", "revoked"], rows)


@app.command()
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
