"""The command `mecbo`."""

import sys
from importlib.metadata import version
from typing import Annotated

import typer

from mecbo import InvalidInput, MissingExtra
from mecbo_api._cli import _data, _deployments, _keys, _serve
from mecbo_api._errors import CannotStart, Refusal

app = typer.Typer(
    help="An online controller for mobile edge computing.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, and so keys
)
app.command()(_serve.serve)
app.add_typer(_deployments.app, name="deployments")
app.command()(_data.logs)
app.command()(_data.export)
app.command("import")(_data.import_)
app.add_typer(_keys.app, name="keys")
app.command()(_data.backup)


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
