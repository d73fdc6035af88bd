"""`mecbo-sim demo`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from mecbo.hosting import read_controller, require_extra
from mecbo_api import Client
from mecbo_api._process import local_server
from mecbo_sim._cli._out import RESULTS, check_writable
from mecbo_sim._contenders import Controller
from mecbo_sim._race import Race
from mecbo_sim._scenarios import load_scenario

SCENARIO = "battery"
PAPER_METHOD = "tvbo"
# With the server's start and the report, this keeps the demo to about a minute on a slow machine.
RACE_S = 45
PACE_AFTERWARDS_S = 0.5


def demo(
    keep: Annotated[
        bool, typer.Option("--keep", help="Afterwards, leave the server up and the devices playing.")
    ] = False,
    slots: Annotated[int, typer.Option(min=1, help=f"The race also ends after {RACE_S} s.")] = 300,
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives another network.")] = 0,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the CSV file and the chart go.")] = RESULTS,
) -> None:
    """Start a server, and race the default controller, the paper's method and a fixed rule on the same channels."""
    from mecbo_sim._cli._console import go_on, present, progress, say
    from mecbo_sim._results import Results

    require_extra("botorch", "gp", "The demo")
    check_writable(out)
    scenario = load_scenario(SCENARIO, {"slots": slots})
    kinds = dict.fromkeys([read_controller(None, "offloading")["kind"], PAPER_METHOD])
    with local_server("--log-level", "warning") as server, Client(server.url) as client:
        say(f"Dashboard: {server.url}/\n{scenario.description}")
        say(f"Racing {', '.join(kinds)} and the fixed rule {scenario.fixed_rule}, on the same channels.")
        # The server's store is temporary, so its deployments need no deleting.
        field = [Controller(kind, {"kind": kind}, client, f"demo-{kind}", keep=True) for kind in kinds]
        with Race(scenario, field, seed) as race:
            deadline = time.monotonic() + RACE_S
            with progress("Slots", slots) as advance:
                for slot in range(1, slots + 1):
                    race.step()
                    advance()
                    if slot < slots and time.monotonic() > deadline:
                        say(f"Time is up after {slot} of {slots} slots.")
                        break
            present(Results(scenario, race.runs()), out)
            if keep:
                say(f"Dashboard: {server.url}/")
                race.pace_s = PACE_AFTERWARDS_S
                go_on(race)
