"""The command `mecbo`."""

import sys

import typer

from mecbo._errors import InvalidInput, MissingExtra
from mecbo_api._cli import _serve
from mecbo_api._errors import CannotStart, Refusal

app = typer.Typer(
    help="An online controller for mobile edge computing.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, and so keys
)
app.callback()(lambda: None)
app.command()(_serve.serve)


def main() -> None:
    try:
        app(prog_name="mecbo")
    except (CannotStart, Refusal, InvalidInput, MissingExtra, OSError) as error:
        sys.exit(f"mecbo: {error}")
