"""`mecbo-sim bench`."""

from typing import Annotated

from typer import Argument, Option

from mecbo_sim._cli import studies as shared
from mecbo_sim._cli.console import RESULTS
from mecbo_sim._studies.bench import SECTIONS

RACE = "The race"


def bench(
    section: Annotated[list[str] | None, Argument(help=f"Any of {', '.join(SECTIONS)}. Default: all.")] = None,
    quick: shared.Quick = False,
    seeds: shared.Seeds = None,
    seed: shared.FirstSeed = 0,
    slots: shared.Slots = None,
    out: shared.Out = RESULTS,
    scenario: Annotated[
        list[str] | None, Option(metavar="NAME", help="A scenario or a TOML file; may repeat.", rich_help_panel=RACE)
    ] = None,
    controller: Annotated[
        list[str] | None,
        Option(
            metavar="NAME", help="A controller, peer or rule; may repeat. Options: tvbo:rho=0.01", rich_help_panel=RACE
        ),
    ] = None,
    set_: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="Set a key of each scenario.", rich_help_panel=RACE)
    ] = None,
    postgres: Annotated[
        str | None, Option(metavar="URL", help="Load this PostgreSQL too, in a schema that is dropped afterwards.")
    ] = None,
    jobs: shared.Jobs = 0,
    scheduler: shared.Scheduler = None,
    fresh: shared.Fresh = False,
    sites: shared.Sites = None,
    users: shared.Users = None,
    traces: shared.Traces = None,
    arrivals: shared.Arrivals = None,
    prices: shared.Prices = None,
) -> None:
    """Race the default controller against other tuners, and measure robustness, speed and load against targets."""
    sections = shared.choose(SECTIONS, section, "section")
    if postgres is not None:
        from mecbo_sim._studies.bench.servers import check_postgres

        check_postgres(postgres)
    data = {"sites": sites, "users": users, "traces": traces, "arrivals": arrivals, "prices": prices}
    choices = {"quick": quick, "seeds": seeds, "first_seed": seed, "slots": slots, "postgres": postgres}
    race = {"scenarios": scenario or (), "controllers": controller or (), "settings": set_ or ()}
    study = shared.new_study(out, jobs, scheduler, fresh, data, **choices, **race)
    caption = "Intervals are 95 %. A verdict is within the spread when the interval reaches across the target."
    shared.conduct(study, "bench", sections, ["Section", "Figure", "Target"], caption, out)
