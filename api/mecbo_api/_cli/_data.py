"""`mecbo logs`, `export`, `import` and `backup`."""

import sys
import tempfile
from pathlib import Path
from typing import Annotated

from typer import Argument, FileBinaryRead, Option

from mecbo_api._cli._options import DEFAULT_DB, DEFAULT_URL, Db, Deployment, Url
from mecbo_api._cli._remote import call, path_of, stream
from mecbo_api._errors import CannotStart
from mecbo_api._store._backup import back_up


def logs(
    deployment: Deployment,
    file: Annotated[FileBinaryRead, Argument(help="A table with a row per device and slot. - for stdin.")],
    url: Url = DEFAULT_URL,
) -> None:
    """Teach a deployment from a log of past slots."""
    receipt = call(url, "POST", f"{path_of(deployment)}/logs", content=file.read())
    known = receipt["slots"] - receipt["learned"]
    print(f"Learned {receipt['learned']} of {receipt['slots']} slots" + (f"; {known} were known." if known else "."))


def export(
    deployment: Deployment,
    file: Annotated[Path, Argument(dir_okay=False, help="Where to write it. - for stdout.")] = Path("-"),
    url: Url = DEFAULT_URL,
) -> None:
    """Write a whole deployment to one file."""
    if not file.parent.is_dir():
        raise CannotStart(f"There is no folder {file.parent}.")
    with stream(url, "GET", f"{path_of(deployment)}/export") as response:
        if file == Path("-") or (file.exists() and not file.is_file()):
            with sys.stdout.buffer if file == Path("-") else file.open("wb") as pipe:
                pipe.writelines(response.iter_bytes())
            return
        # An earlier export under that name stays whole until the new one is.
        with tempfile.TemporaryDirectory(dir=file.parent, prefix=".mecbo-export-") as folder:
            with Path(folder, "part").open("wb") as part:
                part.writelines(response.iter_bytes())
            Path(part.name).replace(file)
    print(f"Exported {deployment} to {file}.")


def import_(
    file: Annotated[FileBinaryRead, Argument(help="From `mecbo export`. - for stdin.")],
    id: Annotated[str, Option(help="In place of the exported id.")] = "",
    url: Url = DEFAULT_URL,
) -> None:
    """Create a deployment from an export."""
    content = iter(lambda: file.read(2**20), b"")
    imported = call(url, "POST", "/deployments/import", params={"id": id}, content=content)
    print(f"Imported {imported['id']}, with {imported['observations']} observations.")


def backup(file: Annotated[Path, Argument(help="The copy to make.")], db: Db = DEFAULT_DB) -> None:
    """Copy a SQLite store, safely even while servers write to it."""
    back_up(db, file)
    print(f"Backed up to {file}.")
