"""`mecbo-sim testbed`."""

import os
from typing import Annotated

from mecbo import InvalidInput, Learner
from mecbo.hosting import require_extra
from mecbo_sim._cli import options
from mecbo_sim._cli.console import progress
from mecbo_sim._cli.options import argument, option
from mecbo_sim._cli.studies import choose, new_study
from mecbo_sim._report.files import write_study
from mecbo_sim._report.terminal import say, show
from mecbo_sim._studies.study import Study
from mecbo_sim._studies.testbed import SCENARIOS


def testbed(
    scenario: Annotated[list[str] | None, argument("SCENARIO")] = None,
    seconds: Annotated[
        float, option("S", "The length of faults and knob; the others scale with it. Default: 90.", min=3, max=3600)
    ] = 90,
    seed: Annotated[int, option("N", "Draws the requests and the faults. Default: 0.", min=0, max=2**31)] = 0,
    controller: Annotated[str | None, option("NAME", "A controller of tasks, in place of the default.")] = None,
    at_once: Annotated[
        int | None, option("N", "Contenders that run side by side. Default: two for each core.", min=1)
    ] = None,
    loopback: Annotated[bool, option(None, "Make no network namespaces, and shape no links.", "--loopback")] = False,
    out: options.Out = options.RESULTS,
) -> None:
    """Send real requests to real workers through mecbo, nginx and HAProxy, while the workers fail."""
    chosen = choose(SCENARIOS, scenario, "scenario")
    if os.name != "posix":
        raise InvalidInput("testbed", "needs POSIX signals to freeze a worker; on Windows, run it under WSL")
    require_extra("PIL", "sim", "mecbo-sim testbed")
    from mecbo_api import Dispatcher
    from mecbo_sim._studies.testbed.scenarios import Testbed

    settings = None if controller is None else {"kind": controller}
    Dispatcher(Learner({"kind": "tasks", "targets": ["a"]}, settings))  # refuses an unknown name, and compiles once
    study = new_study(out, 1, None, False, {})
    at_once = at_once or 2 * (os.cpu_count() or 1)
    bed = Testbed(study, seed, seconds, _find_peers(study), _find_links(study, loopback), settings, at_once, progress)
    for name, title in chosen.items():
        study.begin(name, title)
        getattr(bed, name)()
    if study.claims:
        caption = f"One run, with seed {seed}, on {os.cpu_count()} cores."
        study.parts.insert(0, summary := study.summary(["Scenario", "Figure", "Target"], caption))
        show(summary)
    page = write_study(study, "testbed", out)
    say(f"\nReport: {page}\nData:   {page.parent}")


def _find_peers(study: Study) -> list[str]:
    from mecbo_sim._studies.testbed.balancers import BALANCERS

    found = [name for name, balancer in BALANCERS.items() if balancer.find()]
    for name, balancer in BALANCERS.items():
        if name not in found:
            study.text(f"{name} is not installed, so it is skipped. On Debian, run: apt install {balancer.program}")
    if found:
        study.text(f"Balancers: {' and '.join(f'{name} {BALANCERS[name].version()}' for name in found)}.")
    return found


def _find_links(study: Study, loopback: bool) -> list[str]:
    from mecbo_sim._studies.testbed.network import find_isolation
    from mecbo_sim._studies.testbed.plan import LINK_MBIT

    isolate, obstacle = ([], "as asked") if loopback else find_isolation()
    if isolate:
        study.text(f"Each worker has a network namespace, and a link that tc limits to {LINK_MBIT:g} Mbit/s.")
    else:
        study.text(f"Running on loopback ({obstacle}). Links are not shaped, and none narrows.")
    return isolate
