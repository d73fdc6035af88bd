"""`mecbo-sim tune`."""

from typing import Annotated

from mecbo_sim._cli import options
from mecbo_sim._cli.options import argument, option
from mecbo_sim._cli.studies import choose, conduct, new_study
from mecbo_sim._studies.tune import KINDS


def tune(
    kind: Annotated[list[str] | None, argument("KIND")] = None,
    family: Annotated[list[str] | None, option("NAME", "Only this family of worlds; may repeat.")] = None,
    controller: Annotated[list[str] | None, option("NAME", "Only `default`, or this peer; may repeat.")] = None,
    quick: options.Quick = False,
    seeds: Annotated[int | None, option("N", "Tuning worlds of each family. Default: 8.", min=1, max=1000)] = None,
    slots: options.Slots = None,
    out: options.Out = options.RESULTS,
    jobs: options.Jobs = 0,
    scheduler: options.Scheduler = None,
    fresh: options.Fresh = False,
) -> None:
    """Tune a default controller and its peers on random families of worlds, and score each family left out."""
    kinds = choose(KINDS, kind, "kind")
    choices = {"scenarios": family or (), "controllers": controller or ()}
    study = new_study(out, jobs, scheduler, fresh, {}, quick=quick, seeds=seeds, slots=slots, **choices)
    conduct(study, "tune", kinds, ["Family", "Figure", "Target"], "Intervals are 95 %.", out)
