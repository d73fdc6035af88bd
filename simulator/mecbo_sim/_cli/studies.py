"""What `mecbo-sim reproduce` and `mecbo-sim bench` share: their options, and running their parts into one report."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from mecbo import InvalidInput
from mecbo.validation import quote
from mecbo_sim._cli.console import check_writable, progress
from mecbo_sim._report.files import write_study
from mecbo_sim._report.terminal import say, show
from mecbo_sim._runs.sweep import Sweep
from mecbo_sim._studies.study import Choices, Study
from mecbo_sim._worlds.catalog import did_you_mean

SWEEP, DATA = "Where runs are worked out", "Real data"


def _data(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel=DATA, exists=True, resolve_path=True)


Quick = Annotated[bool, Option("--quick", help="Every experiment, on few seeds.")]
Seeds = Annotated[int | None, Option(min=1, max=100_000, metavar="N", help="Runs of each contender.")]
FirstSeed = Annotated[int, Option(min=0, max=2**31, metavar="N", help="The first seed.")]
Slots = Annotated[int | None, Option(min=2, metavar="N", help="Cut every run short, to try a command out.")]
Out = Annotated[Path, Option(metavar="DIR", help="Where the report goes, and finished runs are kept.")]
Jobs = Annotated[int, Option(min=0, max=1024, metavar="N", help="Processes; 0 is one a core.", rich_help_panel=SWEEP)]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler.", rich_help_panel=SWEEP)]
Fresh = Annotated[bool, Option("--fresh", help="Work out again the runs that were kept.", rich_help_panel=SWEEP)]
Sites = Annotated[Path | None, _data("FILE", "Stations' latitudes and longitudes.")]
Users = Annotated[Path | None, _data("FILE", "Devices' latitudes and longitudes.")]
Traces = Annotated[Path | None, _data("DIR", "Logs with an RSRP column.")]
Arrivals = Annotated[Path | None, _data("PATH", "Recorded demand, for load balancing.")]
Prices = Annotated[Path | None, _data("PATH", "Recorded prices, for load balancing.")]


def choose(parts: Mapping[str, tuple[str, str]], asked: list[str] | None, noun: str) -> dict[str, tuple[str, str]]:
    for name in asked or ():
        if name not in parts:
            raise InvalidInput(noun, f"must be one of {', '.join(parts)}, not {quote(name)}{did_you_mean(name, parts)}")
    return {name: parts[name] for name in asked or parts}


def new_study(
    out: Path, jobs: int, scheduler: str | None, fresh: bool, data: Mapping[str, Path | None], **choices: Any
) -> Study:

    check_writable(out)
    given = {flag: path for flag, path in data.items() if path is not None}
    if ("sites" in given) != ("users" in given):
        raise InvalidInput("--sites" if "sites" in given else "--users", "--sites and --users must be given together")
    return Study(Choices(data=given, **choices), Sweep(out / "runs", jobs, scheduler, fresh, progress), show)


def conduct(
    study: Study, command: str, parts: Mapping[str, tuple[str, str]], headings: Sequence[str], caption: str, out: Path
) -> None:

    sweep = study.sweep
    try:
        for name, (module, title) in parts.items():
            study.begin(name, title)
            import_module(module).run(study)
    except KeyboardInterrupt:
        say(f"\nStopped. {len(sweep.computed | sweep.reused)} finished runs are kept; the same command resumes.")
        raise
    if study.choices.slots:
        caption += f" Runs were cut short at {study.choices.slots} slots, so these verdicts are only a trial."
    if study.claims:
        study.parts.insert(0, summary := study.summary(headings, caption))
        show(summary)
    say(f"\nRuns:   {len(sweep.computed) + sweep.not_kept} worked out, {len(sweep.reused)} reused from {sweep.folder}")
    if sweep.not_kept:
        say(f"        {sweep.not_kept} were not kept, because their code or data changed while they ran.")
    page = write_study(study, command, out)
    say(f"Report: {page}\nData:   {page.parent}")
