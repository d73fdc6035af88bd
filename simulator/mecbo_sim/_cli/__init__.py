"""The command `mecbo-sim`. A command imports what is slow to load only when it runs, so that `--help` is quick."""

import sys

import typer

from mecbo import InvalidInput, MissingExtra
from mecbo_api import ApiError
from mecbo_api._errors import CannotStart, Refusal
from mecbo_sim._cli import _bench, _demo, _reproduce, _run, _scenarios
from mecbo_sim._cli._stopping import interrupt_on_sigterm

app = typer.Typer(
    help="Simulated networks for mecbo's controllers to learn on.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, and so keys
)
app.command()(_demo.demo)
app.command()(_run.run)
app.command()(_bench.bench)
app.command()(_reproduce.reproduce)
app.command()(_scenarios.scenarios)


def main() -> None:
    try:
        with interrupt_on_sigterm():
            app(prog_name="mecbo-sim")
    except (ApiError, CannotStart, InvalidInput, MissingExtra, OSError, Refusal) as error:
        hint = " Set MECBO_API_KEY." if isinstance(error, ApiError) and error.status == 401 else ""
        sys.exit(f"mecbo-sim: {error}{hint}")
