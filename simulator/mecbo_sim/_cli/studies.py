"""What `mecbo-sim reproduce` and `mecbo-sim bench` share: running their parts into one report."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from mecbo import InvalidInput
from mecbo.typing import Json
from mecbo.validation import quote
from mecbo_sim._cli.console import check_writable, progress
from mecbo_sim._report.files import write_study
from mecbo_sim._report.terminal import say, show
from mecbo_sim._runs.sweep import Sweep
from mecbo_sim._studies.study import Choices, Study
from mecbo_sim._worlds.catalog import did_you_mean


def choose(parts: Mapping[str, Any], asked: list[str] | None, noun: str) -> dict[str, Any]:
    for name in asked or ():
        if name not in parts:
            raise InvalidInput(noun, f"must be one of {', '.join(parts)}, not {quote(name)}{did_you_mean(name, parts)}")
    return {name: parts[name] for name in asked or parts}


def new_study(out: Path, jobs: int, scheduler: str | None, fresh: bool, data: Json, **choices: Any) -> Study:
    check_writable(out)
    if ("sites" in data) != ("users" in data):
        raise InvalidInput("--sites" if "sites" in data else "--users", "--sites and --users must be given together")
    for flag, path in data.items():
        if isinstance(path, Path) and not path.exists():
            raise InvalidInput(f"--{flag.replace('_', '-')}", f"{quote(str(path))} does not exist")
    # Workers may run in another folder.
    data = {flag: path.resolve() if isinstance(path, Path) else path for flag, path in data.items()}
    return Study(Choices(data=data, **choices), Sweep(out / "runs", jobs, scheduler, fresh, progress), show)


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
