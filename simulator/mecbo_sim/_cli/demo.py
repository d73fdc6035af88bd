"""`mecbo-sim demo`."""

import time
from typing import Annotated

from mecbo import MissingExtra
from mecbo.hosting import read_controller, require_extra
from mecbo_api import Client
from mecbo_sim._cli import options
from mecbo_sim._cli.console import check_writable, go_on, present, progress
from mecbo_sim._cli.options import option
from mecbo_sim._report.terminal import say, show
from mecbo_sim._runs.contenders import Controller
from mecbo_sim._runs.loop import Race
from mecbo_sim._runs.results import Results
from mecbo_sim._worlds.catalog import load_scenario

SCENARIO = "battery"
PAPER_METHOD = "tvbo"
# With the server's start and the report, this keeps the demo to about a minute on a slow machine.
RACE_S = 45
PACE_AFTERWARDS_S = 0.5


def demo(
    keep: Annotated[bool, option(None, "Afterwards, leave the server up and the devices playing.", "--keep")] = False,
    slots: Annotated[int, option("N", f"Default: 300. The race also ends after {RACE_S} s.", min=1)] = 300,
    seed: Annotated[int, option("N", "Another seed gives another network. Default: 0.", min=0)] = 0,
    out: options.Out = options.RESULTS,
) -> None:
    """Start a server, and race the default controller, the paper's method and simple rules on the same channels."""

    from mecbo_api.server import local_server

    check_writable(out)
    scenario = load_scenario(SCENARIO, {"slots": slots})
    kinds = [read_controller(None, "offloading")["kind"]]
    try:
        require_extra("botorch", "gp", f"The paper's method, {PAPER_METHOD}, sits out: it")
        kinds.append(PAPER_METHOD)
        absence = None
    except MissingExtra as error:
        absence = str(error)
    with local_server("--log-level", "warning") as server, Client(server.url) as client:
        say(f"Dashboard: {server.url}/\n{scenario.description}")
        say(f"Racing {', '.join(kinds)} and the simple rules {' and '.join(scenario.simple_rules)}.")
        # The server's store is temporary, so its deployments need no deleting.
        contenders = [Controller(kind, {"kind": kind}, client, f"demo-{kind}", keep=True) for kind in kinds]
        with Race(scenario, contenders, seed) as race:
            deadline = time.monotonic() + RACE_S
            with progress("Slots", slots) as advance:
                for slot in range(1, slots + 1):
                    race.step()
                    advance()
                    if slot < slots and time.monotonic() > deadline:
                        say(f"Time is up after {slot} of {slots} slots.")
                        break
            present(Results(scenario, race.runs()), out)
            if absence:
                show(absence)
            if keep:
                say(f"Dashboard: {server.url}/")
                race.pace_s = PACE_AFTERWARDS_S
                go_on(race)
