"""The commands that call a running server."""

import json
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import httpx
from typer import Argument, FileBinaryRead, Option, Typer, confirm

from mecbo.tables import Reading
from mecbo.typing import Json
from mecbo.validation import parse
from mecbo_api._cli.shared import DEFAULT_URL, AsJson, Deployment, Url, print_json, print_table
from mecbo_api._deployments.requests import MAX_PAGE, DeploymentId
from mecbo_api._errors import CannotStart
from mecbo_api._http.settings import api_key
from mecbo_api._json import read_object

deployments = Typer(help="List, show, create and delete a running server's deployments.", no_args_is_help=True)


@deployments.command("list")
def list_(
    search: Annotated[str, Option(help="Only ids that contain this.")] = "",
    as_json: AsJson = False,
    url: Url = DEFAULT_URL,
) -> None:
    """List deployments."""
    items, after = [], ""
    while after is not None:
        page = call(url, "GET", "/deployments", params={"search": search, "after": after, "limit": MAX_PAGE})
        items += page["items"]
        after = page["next"]
    if as_json:
        print_json(items)
        return
    figures = ("suggestions", "observations", "recent_cost")
    rows = (
        [each["id"], each["kind"], each["controller"]["kind"], *(each[name] for name in figures), _alerts(each)]
        for each in items
    )
    print_table(["id", "kind", "controller", *figures, "alerts"], rows)


@deployments.command()
def show(deployment: Deployment, url: Url = DEFAULT_URL) -> None:
    """Print a deployment, and what it has learned, as JSON."""
    print_json(call(url, "GET", path_of(deployment)))


@deployments.command()
def create(
    file: Annotated[FileBinaryRead, Argument(help="JSON: {id, problem, controller, seed}, or a problem. - for stdin.")],
    id: Annotated[str | None, Option(help="In place of the file's id.")] = None,
    controller: Annotated[str | None, Option(help="In place of the file's controller.")] = None,
    seed: Annotated[int | None, Option(help="In place of the file's seed.")] = None,
    url: Url = DEFAULT_URL,
) -> None:
    """Create a deployment from a file."""
    given = read_object(file.read(), "file")
    flags = {"id": id, "controller": controller and {"kind": controller}, "seed": seed}
    body = {"problem": given} if "kind" in given else given
    body |= {name: value for name, value in flags.items() if value is not None}
    created = call(url, "POST", "/deployments", content=json.dumps(body))
    print(f"Deployment {created['id']} is ready, with the controller {created['controller']['kind']}.")


@deployments.command()
def delete(
    deployment: Deployment,
    yes: Annotated[bool, Option("--yes", "-y", help="Do not ask, even at a terminal.")] = False,
    url: Url = DEFAULT_URL,
) -> None:
    """Delete a deployment, its history and all that it has learned."""
    path = path_of(deployment)
    if not yes and sys.stdin.isatty():
        confirm(f"Delete {deployment} and all that it has learned?", abort=True)
    call(url, "DELETE", path)
    print(f"Deleted {deployment}.")


def _alerts(deployment: Json) -> str | None:
    return ", ".join(alert["code"] for alert in deployment["alerts"]) or None


def logs(
    deployment: Deployment,
    file: Annotated[FileBinaryRead, Argument(help="A table, or an access log of nginx or HAProxy. - for stdin.")],
    column: Annotated[list[str] | None, Option(metavar="FIELD=TITLE", help="The column that gives a field.")] = None,
    alias: Annotated[list[str] | None, Option(metavar="NAME=LOGGED", help="What the log calls a target.")] = None,
    url: Url = DEFAULT_URL,
) -> None:
    """Teach a deployment from a log of past slots."""
    choices = {"column": column or [], "alias": alias or []}
    receipt = call(url, "POST", f"{path_of(deployment)}/logs", content=file.read(), params=choices)
    known = receipt["slots"] - receipt["learned"]
    print(f"Learned {receipt['learned']} of {receipt['slots']} slots" + (f"; {known} were known." if known else "."))
    if "used" in receipt:  # a server of release 0.2.0 does not say
        print(Reading(*(receipt[part] for part in Reading._fields)), file=sys.stderr)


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


def path_of(deployment: str) -> str:
    return f"/deployments/{parse(DeploymentId, deployment, 'deployment')}"


@contextmanager
def stream(url: str, method: str, path: str, **request: Any) -> Iterator[httpx.Response]:
    headers = {"Authorization": f"Bearer {key}"} if (key := api_key()) else {}
    timeout = httpx.Timeout(None, connect=10)  # a long log or import may take minutes to learn
    try:
        with httpx.stream(method, url.rstrip("/") + path, headers=headers, timeout=timeout, **request) as response:
            if not response.is_success:
                raise CannotStart(_refusal(response))
            yield response
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        hint = "Is `mecbo serve` running? Name the server with --url or MECBO_URL."
        raise CannotStart(f"Cannot reach the server: {str(error).rstrip('.')}. {hint}") from None


def call(url: str, method: str, path: str, **request: Any) -> Any:
    with stream(url, method, path, **request) as response:
        try:
            return response.json() if response.read() else None
        except ValueError:
            raise CannotStart("The answer is not JSON, so --url does not name a mecbo server.") from None


def _refusal(response: httpx.Response) -> str:
    response.read()
    try:
        detail = response.json()["detail"]
    except (ValueError, KeyError, TypeError):
        return f"The server answered {response.status_code} {response.reason_phrase}."
    return f"{detail} Set MECBO_API_KEY." if response.status_code == 401 else str(detail)
