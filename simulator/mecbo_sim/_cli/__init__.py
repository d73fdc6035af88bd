"""The command `mecbo-sim`. A command imports what is slow to load only when it runs, so that `--help` is quick."""

import sys
from importlib.metadata import version
from typing import Annotated

import typer

from mecbo import InvalidInput, MissingExtra
from mecbo_api import ApiError
from mecbo_sim._cli import bench, demo, reproduce, run, scenarios, testbed, tune
from mecbo_sim._cli.console import interrupt_on_sigterm

app = typer.Typer(
    help="Simulated networks for mecbo's controllers to learn on.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,  # the boxed help shows Python's types, such as <bool>
    context_settings={"max_content_width": 120},
    pretty_exceptions_enable=False,  # they would print local variables, and so keys
)
app.command()(demo.demo)
app.command()(run.run)
app.command(epilog=f"SECTION is any of {', '.join(bench.SECTIONS)}. Default: all.")(bench.bench)
app.command(epilog=f"PAPER is any of {', '.join(reproduce.PAPERS)}. Default: all.")(reproduce.reproduce)
app.command(epilog=f"KIND is any of {', '.join(tune.KINDS)}. Default: both.")(tune.tune)
app.command(epilog=f"SCENARIO is any of {', '.join(testbed.SCENARIOS)}. Default: all.")(testbed.testbed)
app.command()(scenarios.scenarios)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"mecbo-sim {version('mecbo')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


def main() -> None:
    try:
        with interrupt_on_sigterm():
            app(prog_name="mecbo-sim")
    except Exception as error:
        from mecbo_api.server import CannotStart, Refusal

        if not isinstance(error, ApiError | CannotStart | InvalidInput | MissingExtra | OSError | Refusal):
            raise
        hint = " Set MECBO_API_KEY." if isinstance(error, ApiError) and error.status == 401 else ""
        sys.exit(f"mecbo-sim: {error}{hint}")
