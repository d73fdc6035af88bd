"""The command `mecbo`."""

import sys
from importlib.metadata import version
from typing import Annotated

import typer

from mecbo import InvalidInput, MissingExtra
from mecbo_api._cli import controls, evaluate, local, remote
from mecbo_api._errors import CannotStart, Refusal

app = typer.Typer(
    help="An online controller for mobile edge computing.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, and so keys
)
app.command()(local.serve)
app.add_typer(remote.deployments, name="deployments")
for command in (controls.drain, controls.restore, controls.pin, controls.unpin, controls.pause, controls.resume):
    app.command()(command)
app.command("controls")(controls.list_)
app.command()(controls.explain)
app.command()(remote.logs)
app.command()(evaluate.evaluate)
app.command()(remote.export)
app.command("import")(remote.import_)
app.add_typer(local.keys, name="keys")
app.command()(local.backup)


def _print_version(asked: bool) -> None:
    if asked:
        print("mecbo", version("mecbo"))
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the release.")] = False,
) -> None:
    pass


def main() -> None:
    try:
        app(prog_name="mecbo")
    except (CannotStart, Refusal, InvalidInput, MissingExtra, OSError) as error:
        sys.exit(f"mecbo: {error}")
