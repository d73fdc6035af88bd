"""`mecbo-sim reproduce`."""

from typing import Annotated

from typer import Argument, Option

from mecbo_sim._cli import studies as shared
from mecbo_sim._cli.console import RESULTS
from mecbo_sim._studies.reproduce import PAPERS
from mecbo_sim._studies.study import VERDICTS

BO = "time-varying-bo"


def reproduce(
    paper: Annotated[list[str] | None, Argument(help=f"Any of {', '.join(PAPERS)}. Default: all.")] = None,
    quick: shared.Quick = False,
    figure: Annotated[
        list[int] | None, Option(min=2, max=8, metavar="N", help="Only this figure; may repeat.", rich_help_panel=BO)
    ] = None,
    controller: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Show this in place of the default controller; may repeat.", rich_help_panel=BO),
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

    papers = shared.choose(PAPERS, paper, "paper")
    data = {"sites": sites, "users": users, "arrivals": arrivals, "prices": prices}
    choices = {"quick": quick, "seeds": seeds, "first_seed": seed, "slots": slots}
    study = shared.new_study(
        out, jobs, scheduler, fresh, data, **choices, figures=figure or (), controllers=controller or ()
    )
    caption = f"Comparisons are on paired seeds, with 95 % intervals. {VERDICTS}"
    shared.conduct(study, "reproduce", papers, ["Paper", "Claim", "Reported"], caption, out)
