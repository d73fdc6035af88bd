"""`mecbo-sim reproduce`."""

from typing import Annotated

from typer import Argument, Option

from mecbo_sim._cli import _studies as shared
from mecbo_sim._cli._parsing import RESULTS
from mecbo_sim._reproduce import PAPERS


def reproduce(
    paper: Annotated[list[str] | None, Argument(help=f"Any of {', '.join(PAPERS)}. Default: all.")] = None,
    quick: shared.Quick = False,
    controller: Annotated[
        list[str] | None, Option(metavar="NAME", help="Add an offloading controller to Figures 4 to 8; may repeat.")
    ] = None,
    seeds: shared.Seeds = None,
    seed: shared.FirstSeed = 0,
    slots: shared.Slots = None,
    out: shared.Out = RESULTS,
    jobs: shared.Jobs = 0,
    scheduler: shared.Scheduler = None,
    fresh: shared.Fresh = False,
    sites: shared.Sites = None,
    users: shared.Users = None,
    arrivals: shared.Arrivals = None,
    prices: shared.Prices = None,
) -> None:
    """Repeat the papers' experiments, and set each claim beside what is measured."""
    from mecbo_sim._claims import VERDICTS

    papers = shared.choose(PAPERS, paper, "paper")
    data = {"sites": sites, "users": users, "arrivals": arrivals, "prices": prices}
    choices = {"quick": quick, "seeds": seeds, "first_seed": seed, "slots": slots, "controllers": controller or ()}
    study = shared.new_study(out, jobs, scheduler, fresh, data, **choices)
    caption = f"Comparisons are on paired seeds, with 95 % intervals. {VERDICTS}"
    shared.conduct(study, "reproduce", papers, ["Paper", "Claim", "Reported"], caption, out)
