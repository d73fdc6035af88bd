"""`mecbo-sim reproduce`."""

from typing import Annotated

from mecbo_sim._cli import options
from mecbo_sim._cli.options import argument, option
from mecbo_sim._cli.studies import choose, conduct, new_study
from mecbo_sim._studies.reproduce import PAPERS
from mecbo_sim._studies.study import VERDICTS


def reproduce(
    paper: Annotated[list[str] | None, argument("PAPER")] = None,
    quick: options.Quick = False,
    figure: Annotated[list[int] | None, option("N", "Only this figure of time-varying-bo.", min=2, max=8)] = None,
    controller: Annotated[list[str] | None, option("NAME", "Show this there, in place of the default.")] = None,
    seeds: options.Seeds = None,
    seed: options.FirstSeed = 0,
    slots: options.Slots = None,
    out: options.Out = options.RESULTS,
    jobs: options.Jobs = 0,
    scheduler: options.Scheduler = None,
    fresh: options.Fresh = False,
    sites: options.Sites = None,
    users: options.Users = None,
    arrivals: options.Arrivals = None,
    prices: options.Prices = None,
    price_column: options.PriceColumn = None,
    arrivals_column: options.ArrivalsColumn = None,
    time_column: options.TimeColumn = None,
) -> None:
    """Repeat the papers' experiments, and set each claim beside what is measured."""

    papers = choose(PAPERS, paper, "paper")
    data = options.given(sites=sites, users=users, arrivals=arrivals, prices=prices)
    columns = options.given(price=price_column, arrivals=arrivals_column, time=time_column)
    choices = {"quick": quick, "seeds": seeds, "first_seed": seed, "slots": slots, "columns": columns}
    study = new_study(out, jobs, scheduler, fresh, data, **choices, figures=figure or (), controllers=controller or ())
    caption = f"Comparisons are on paired seeds, with 95 % intervals. {VERDICTS}"
    conduct(study, "reproduce", papers, ["Paper", "Claim", "Reported"], caption, out)
