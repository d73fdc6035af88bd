"""`mecbo deployments`."""

import json
import sys
from typing import Annotated

from typer import Argument, FileBinaryRead, Option, Typer, confirm

from mecbo.typing import Json
from mecbo_api._cli._options import DEFAULT_URL, AsJson, Deployment, Url
from mecbo_api._cli._output import print_json, print_table
from mecbo_api._cli._remote import call, path_of
from mecbo_api._json import read_object
from mecbo_api._requests import MAX_PAGE

app = Typer(help="List, show, create and delete a running server's deployments.", no_args_is_help=True)


@app.command("list")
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


@app.command()
def show(deployment: Deployment, url: Url = DEFAULT_URL) -> None:
    """Print a deployment, and what it has learned, as JSON."""
    print_json(call(url, "GET", path_of(deployment)))


@app.command()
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


@app.command()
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
