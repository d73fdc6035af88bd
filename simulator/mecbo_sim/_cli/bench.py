"""`mecbo-sim bench`."""

from typing import Annotated

from mecbo_sim._cli import options
from mecbo_sim._cli.options import argument, option
from mecbo_sim._cli.studies import choose, conduct, new_study
from mecbo_sim._studies.bench import SECTIONS


def bench(
    section: Annotated[list[str] | None, argument("SECTION")] = None,
    quick: options.Quick = False,
    seeds: options.Seeds = None,
    seed: options.FirstSeed = 0,
    slots: options.Slots = None,
    out: options.Out = options.RESULTS,
    scenario: Annotated[list[str] | None, option("NAME", "To race on: a scenario or a TOML file; may repeat.")] = None,
    controller: Annotated[list[str] | None, option("NAME", "To race: a controller, peer or rule; may repeat.")] = None,
    set_: Annotated[list[str] | None, option("KEY=VALUE", "Set a key of each scenario raced on.", "--set")] = None,
    postgres: Annotated[str | None, option("URL", "Load this PostgreSQL too, in a schema that is dropped.")] = None,
    jobs: options.Jobs = 0,
    scheduler: options.Scheduler = None,
    fresh: options.Fresh = False,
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
) -> None:
    """Race the default controller against other tuners, and measure robustness, speed and load against targets."""
    sections = choose(SECTIONS, section, "section")
    if postgres is not None:
        from mecbo_sim._studies.bench.servers import check_postgres

        check_postgres(postgres)
    data = options.given(
        sites=sites,
        users=users,
        traces=traces,
        round_trips=round_trips,
        edge_ai=edge_ai,
        arrivals=arrivals,
        prices=prices,
    )
    choices = {"quick": quick, "seeds": seeds, "first_seed": seed, "slots": slots, "postgres": postgres}
    race = {"scenarios": scenario or (), "controllers": controller or (), "settings": set_ or ()}
    columns = options.given(price=price_column, arrivals=arrivals_column, signal=signal_column, time=time_column)
    study = new_study(out, jobs, scheduler, fresh, data, columns=columns, **choices, **race)
    caption = "Intervals are 95 %. A verdict is within the spread when the interval reaches across the target."
    conduct(study, "bench", sections, ["Section", "Figure", "Target"], caption, out)
