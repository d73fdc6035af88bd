"""`mecbo-sim demo`."""

import time
from contextlib import closing, suppress
from itertools import islice
from typing import Annotated

from mecbo import MissingExtra
from mecbo.hosting import read_controller, require_extra
from mecbo.typing import Json
from mecbo_api import Client
from mecbo_sim._cli import options
from mecbo_sim._cli.console import check_writable, present, progress, stop_if_terminated
from mecbo_sim._cli.options import option
from mecbo_sim._report.terminal import say, show
from mecbo_sim._runs.contenders import Controller
from mecbo_sim._runs.loop import Race, play_slots
from mecbo_sim._runs.results import Results
from mecbo_sim._worlds.catalog import load_scenario

SCENARIO = "battery"
PAPER_METHOD = "tvbo"
TASKS_SCENARIO, TASKS_ID = "failover", "demo-tasks"
TASKS_PER_SLOT = 8
# Of the simple rules, this one costs least there. A block outlasts the scenario's timeout.
HOLDOUT = {"baseline": "peak-ewma", "share": 0.2, "block": 40}
# With the server's start and the report, this keeps the demo to about a minute on a slow machine.
RACE_S = 45
PACE_AFTERWARDS_S = 0.5


def demo(
    keep: Annotated[bool, option(None, "Afterwards, leave the server up and the devices playing.", "--keep")] = False,
    slots: Annotated[int, option("N", f"Default: 300. The race also ends after {RACE_S} s.", min=1)] = 300,
    seed: Annotated[int, option("N", "Another seed gives another network. Default: 0.", min=0)] = 0,
    out: options.Out = options.RESULTS,
) -> None:
    """Start a server. Race controllers and simple rules on slots, and measure a saving on tasks through a fault."""

    from mecbo_api.server import local_server

    check_writable(out)
    scenario = load_scenario(SCENARIO, {"slots": slots})
    cluster = load_scenario(TASKS_SCENARIO, {"holdout": HOLDOUT})
    kinds = [read_controller(None, "offloading")["kind"]]
    try:
        require_extra("botorch", "gp", f"The paper's method, {PAPER_METHOD}, sits out: it")
        kinds.append(PAPER_METHOD)
        absence = None
    except MissingExtra as error:
        absence = str(error)
    with local_server("--log-level", "warning") as server, Client(server.url) as client:
        say(f"Dashboard: {server.url}/\nSlots: {scenario.description}\nTasks: {cluster.description}")
        say(f"Racing {', '.join(kinds)} and the simple rules {' and '.join(scenario.simple_rules)}.")
        # The server's store is temporary, so its deployments need no deleting.
        contenders = [Controller(kind, {"kind": kind}, client, f"demo-{kind}", keep=True) for kind in kinds]
        dispatcher = Controller(TASKS_ID, None, client, TASKS_ID, keep=True)
        with Race(scenario, contenders, seed) as race, closing(play_slots(cluster, dispatcher, seed)) as tasks:

            def send_tasks() -> None:
                stop_if_terminated()
                list(islice(tasks, TASKS_PER_SLOT))

            deadline, raced = time.monotonic() + RACE_S, 0
            with progress("Slots", slots) as advance:
                for slot in range(slots):
                    if not slot or time.monotonic() < deadline:
                        race.step()
                        raced += 1
                    send_tasks()  # to the end, since the fault and the saving need them all
                    advance()
            if raced < slots:
                say(f"The race's time was up after {raced} of {slots} slots.")
            present(Results(scenario, race.runs()), out)
            if absence:
                show(absence)
            show(_saving(client.get(TASKS_ID)["learned"]["holdout"]))
            if keep:
                race.pace_s = PACE_AFTERWARDS_S
                with suppress(KeyboardInterrupt):
                    show(f"Dashboard: {server.url}/\nThe devices are still playing. Press Ctrl-C to stop.")
                    race.go_on(send_tasks)


def _saving(holdout: Json) -> str:
    baseline, controller = (holdout[arm]["decisions"] for arm in ("baseline", "controller"))
    held_out = f"{baseline:,} of {baseline + controller:,} tasks"
    return f"Tasks: {held_out} were held out for the rule {HOLDOUT['baseline']}. {holdout['message']}"
