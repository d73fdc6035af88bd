"""`mecbo-sim run`."""

import uuid
from contextlib import ExitStack
from typing import Annotated, Any

from mecbo import InvalidInput
from mecbo.hosting import KINDS
from mecbo_api import Client
from mecbo_sim._cli import options
from mecbo_sim._cli.console import check_writable, go_on, present, progress
from mecbo_sim._cli.options import argument, option
from mecbo_sim._report.terminal import say
from mecbo_sim._runs.contenders import Contender, Controller, Peer, Rule
from mecbo_sim._runs.loop import Race
from mecbo_sim._runs.notation import load_with_flags, name_contenders, read_budget, read_change, read_controller_spec
from mecbo_sim._runs.results import Results
from mecbo_sim._runs.summary import slug
from mecbo_sim._studies.lineup import as_peer, peer_names, refusal, usual_task_peers
from mecbo_sim._worlds.base import Scenario

MAX_PACE_S = 86_400


def run(
    scenario: Annotated[str, argument("SCENARIO")],
    controller: Annotated[
        list[str] | None, option("NAME", "A controller, peer or rule: tvbo:rho=0.05; may repeat.")
    ] = None,
    slots: Annotated[int | None, option("N", "Slots in each run, in place of the scenario's.")] = None,
    seeds: Annotated[int, option("N", "Runs, on seeds in a row. Default: 1.", min=1)] = 1,
    seed: Annotated[int, option("N", "The first seed. Default: 0.", min=0)] = 0,
    set_: Annotated[list[str] | None, option("KEY=VALUE", "Set a key of the file: devices.count=8", "--set")] = None,
    out: options.Out = options.RESULTS,
    url: Annotated[str | None, option("URL", "Drive this server, with the key in MECBO_API_KEY.", "--url")] = None,
    keep: Annotated[bool, option(None, "Leave the deployments on the server.", "--keep")] = False,
    deployment: Annotated[str | None, option("ID", "Name the deployment, and keep it.")] = None,
    pace: Annotated[float, option("SECONDS", "The least time that a slot takes.")] = 0,
    forever: Annotated[bool, option(None, "After the results, play on until stopped.", "--forever")] = False,
    sites: options.Sites = None,
    users: options.Users = None,
    traces: options.Traces = None,
    round_trips: options.RoundTrips = None,
    edge_ai: options.EdgeAi = None,
    arrivals: options.Arrivals = None,
    prices: options.Prices = None,
    price_column: options.PriceColumn = None,
    arrivals_column: options.ArrivalsColumn = None,
    signal_column: options.SignalColumn = None,
    time_column: options.TimeColumn = None,
    lost: Annotated[float | None, option("SHARE", "Feedback that never arrives.")] = None,
    late: Annotated[int | None, option("SLOTS", "How late feedback arrives.")] = None,
    shuffled: Annotated[bool, option(None, "Vary that from 0 to twice as late.", "--shuffled")] = False,
    failed: Annotated[float | None, option("SHARE", "Slots that give no measurement.")] = None,
    disobey: Annotated[float | None, option("SHARE", "Tasks run at random, and reported as applied.")] = None,
    idle: Annotated[float | None, option("SHARE", "Slots in which a device has no task.")] = None,
    unavailable: Annotated[float | None, option("SHARE", "Slots in which a station is closed.")] = None,
    join: Annotated[list[str] | None, option("NAME@SLOT", "A device or station joins: d5@200")] = None,
    leave: Annotated[list[str] | None, option("NAME@SLOT", "A device or station leaves: s1@300")] = None,
    report: Annotated[str | None, option("LIST", "Any of sizes,signal,cost,delay,energy; or none.")] = None,
    timeout: Annotated[float | None, option("SECONDS", "Cut reported delays off here.")] = None,
    noise: Annotated[float | None, option("SHARE", "Relative error of each measurement.")] = None,
    warm_start: Annotated[int | None, option("SLOTS", "First send a log of random decisions.")] = None,
    delay_budget: Annotated[str | None, option("MEAN", "Seconds, or -15% for under the optimum's.")] = None,
    energy_budget: Annotated[str | None, option("MEAN", "Joules, or -15% for under the optimum's.")] = None,
    guardrail: Annotated[float | None, option("SHARE", "The most regression from the fixed rule.")] = None,
) -> None:
    """Play a scenario, and compare controllers with its simple rules and its optimum on the same channels.

    SCENARIO is a name from `mecbo-sim scenarios`, or a TOML file.
    """

    changes = [read_change(text, verb) for verb, given in (("join", join), ("leave", leave)) for text in given or ()]
    asked = (delay_budget, "delay_s", "--delay-budget"), (energy_budget, "energy_j", "--energy-budget")
    budgets = [read_budget(text, metric, flag) for text, metric, flag in asked if text is not None]
    told = None if report is None else [word for word in report.replace(",", " ").split() if word != "none"]
    data = options.given(
        sites=sites,
        users=users,
        traces=traces,
        round_trips=round_trips,
        edge_ai=edge_ai,
        arrivals=arrivals,
        prices=prices,
    )
    columns = options.given(price=price_column, arrivals=arrivals_column, signal=signal_column, time=time_column)
    switches = [
        ("--slots", "slots", slots),
        *((f"--{key.replace('_', '-')}", f"data.{key}", value) for key, value in data.items()),
        *((f"--{key}-column", f"columns.{key}", value) for key, value in columns.items()),
        ("--lost", "delivery.lost", lost),
        ("--late", "delivery.late", late),
        ("--shuffled", "delivery.shuffled", shuffled or None),
        ("--failed", "delivery.failed", failed),
        ("--disobey", "devices.disobey", disobey),
        ("--idle", "devices.idle", idle),
        ("--unavailable", "stations.unavailable", unavailable),
        ("--join or --leave", "changes", changes or None),
        ("--report", "measurement.report", told),
        ("--timeout", "measurement.timeout_s", timeout),
        ("--noise", "measurement.noise", noise),
        ("--warm-start", "warm_start.slots", warm_start),
        ("--delay-budget or --energy-budget", "budgets", budgets or None),
        ("--guardrail", "guardrail.max_regression", guardrail),
    ]
    loaded = load_with_flags(scenario, set_ or [], switches)
    if not 0 <= pace <= MAX_PACE_S:
        raise InvalidInput("--pace", f"must be from 0 to {MAX_PACE_S} seconds, not {pace:g}")
    if url is None and (keep or forever or deployment):
        flag = "--keep" if keep else "--forever" if forever else "--deployment"
        raise InvalidInput(flag, "needs --url, since without a server nothing can be kept or watched")
    # Building a world also finds a bad data file before anything is created.
    kind = loaded.world(seed).problem["kind"]
    specs, peers = _line_up(loaded, controller, kind, in_process=url is None)
    # A load balancer's rule is also a controller, and is meant as one by whoever names it to a server.
    learners = [spec for spec in specs if spec not in loaded.rules or (url and spec in KINDS[kind].controllers)]
    check_writable(out)

    with ExitStack() as stack:
        service = stack.enter_context(_open_service(url))
        for line in filter(None, [f"{loaded.name}: {loaded.description}".removesuffix(": "), *loaded.notes()]):
            say(line)
        runs, races = [], stack.enter_context(ExitStack())
        with progress("Slots", seeds * loaded.slots) as advance:
            for each in range(seed, seed + seeds):
                races.close()
                prefix = deployment or f"{slug(loaded.name)}-{uuid.uuid4().hex[:6]}"
                prefix += f"-seed{each}" if seeds > 1 else ""
                contenders = _contenders(specs, learners, service, prefix, keep or deployment is not None)
                if url is not None and (ids := [one.deployment for one in contenders if isinstance(one, Controller)]):
                    say(f"Deployment: {', '.join(map(str, ids))}")
                race = races.enter_context(Race(loaded, [*contenders, *peers], each, pace))
                for _ in range(loaded.slots):
                    race.step()
                    advance()
                runs += race.runs()
        present(Results(loaded, runs), out)
        if forever:
            go_on(race)


def _line_up(
    scenario: Scenario, given: list[str] | None, kind: str, *, in_process: bool
) -> tuple[list[str], list[Peer]]:
    """The names of the controllers and rules, and the peers. On tasks, the peers join unasked unless a server plays."""
    unasked = usual_task_peers(scenario) if in_process and not given else []
    found = {spec: as_peer(scenario, spec) for spec in given or ["default", *unasked]}
    peers = [peer for spec, peer in found.items() if peer and not (spec in unasked and refusal(scenario, peer))]
    ours = [spec for spec, peer in found.items() if not peer]
    return name_contenders(scenario, ours, kind, check=in_process, peers=peer_names(scenario)) if ours else [], peers


def _open_service(url: str | None) -> Any:
    if url is None:
        from mecbo_api.server import Service

        return Service.in_memory()
    try:
        return Client(url)
    except ValueError as error:
        cause = str(error)
        raise InvalidInput(
            "--url" if cause.startswith("url ") else "MECBO_API_KEY", cause.removeprefix("url ")
        ) from None


def _contenders(specs: list[str], learners: list[str], service: Any, prefix: str, keep: bool) -> list[Contender]:
    """A lone controller's deployment is named `prefix`. Several each add their own name to it."""
    ids = [f"{prefix}-{slug(spec)}" if len(learners) > 1 else prefix for spec in learners]
    if len(set(ids)) < len(ids):
        ids = [f"{each}-{number}" for number, each in enumerate(ids, 1)]
    deployments = dict(zip(learners, ids, strict=True))
    return [
        Controller(spec, read_controller_spec(spec), service, deployments[spec], keep)
        if spec in learners
        else Rule(spec)
        for spec in specs
    ]
