"""`mecbo evaluate`, which needs no server."""

import sys
from collections.abc import Iterable, Sequence
from typing import Annotated

from rich.console import Console
from rich.progress import track
from typer import Argument, Exit, FileBinaryRead, Option

import mecbo
from mecbo.typing import Json
from mecbo_api._cli.shared import AsJson, print_json
from mecbo_api._deployments.log_choices import read_log_choices
from mecbo_api._json import read_object

UNSUPPORTED = 3  # the exit code; 1 is for bad input, and 2 for a bad command line


def evaluate(
    log: Annotated[FileBinaryRead, Argument(help="A table, or an access log of nginx or HAProxy. - for stdin.")],
    problem: Annotated[FileBinaryRead, Argument(help="JSON: a problem, or {problem, controller}.")],
    controller: Annotated[str | None, Option(help="In place of the file's controller, or the default.")] = None,
    column: Annotated[list[str] | None, Option(metavar="FIELD=TITLE", help="The column that gives a field.")] = None,
    alias: Annotated[list[str] | None, Option(metavar="NAME=LOGGED", help="What the log calls a target.")] = None,
    seed: Annotated[int, Option(help="Of the replays.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Estimate from a log what a controller would have cost. Exits with 3 if the log supports no estimate."""
    given = read_object(problem.read(), "problem")
    body = given if "problem" in given else {"problem": given}
    settings = controller or body.get("controller")
    choices = [*(("column", each) for each in column or ()), *(("alias", each) for each in alias or ())]
    columns, aliases = read_log_choices(choices)
    estimate = mecbo.evaluate(
        body["problem"], log.read(), settings, seed=seed, columns=columns, aliases=aliases, progress=_progress
    )
    if as_json:
        print_json(estimate)
    else:
        print(estimate["reading"], file=sys.stderr)
        print("\n".join(_in_words(estimate)))
    if not estimate["supported"]:
        raise Exit(UNSUPPORTED)


def _progress(replays: Sequence[int]) -> Iterable[int]:
    console = Console(stderr=True)
    return track(replays, "Replaying", console=console, transient=True, disable=not console.is_terminal)


def _in_words(estimate: Json) -> Iterable[str]:
    controller, per = estimate["controller"], estimate["per"]
    if not estimate["supported"]:
        yield f"This log cannot show what {controller} would have cost:"
        yield from (f"- {reason}" for reason in estimate["reasons"])
        return
    logged, replayed = estimate["logged"], estimate["replayed"]
    period = f"{logged:,} {per}s" if replayed == logged else f"latest {replayed:,} of {logged:,} {per}s"
    yield f"The log's {period} cost {estimate['logged_cost']:.4g} each, on average."
    yield (
        f"{controller} would have cost {estimate['cost']:.4g} (95% interval: {estimate['low']:.4g} to "
        f"{estimate['high']:.4g}), starting from nothing."
    )
    if saving := estimate["saving"]:
        doubt = " The interval includes zero." if saving["low"] <= 0 <= saving["high"] else ""
        yield (
            f"That is {abs(saving['saving']):.1%} {'less' if saving['saving'] >= 0 else 'more'} "
            f"(95% interval of the saving: {saving['low']:.1%} to {saving['high']:.1%}).{doubt}"
        )
