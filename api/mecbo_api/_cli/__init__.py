"""The command `mecbo`."""

import sys

import typer

from mecbo._errors import InvalidInput, MissingExtra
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


def main() -> None:
    try:
        app(prog_name="mecbo")
    except (CannotStart, Refusal, InvalidInput, MissingExtra, OSError) as error:
        sys.exit(f"mecbo: {error}")
