"""The default controller against what a user would pick instead, on the same channels."""

from collections.abc import Sequence

import numpy as np

from mecbo.hosting import read_controller
from mecbo.typing import Floats
from mecbo_sim._runs.jobs import problem_kind
from mecbo_sim._runs.notation import load_with_flags
from mecbo_sim._runs.results import Results
from mecbo_sim._runs.summary import Table, format_estimate, format_number, mean, saving
from mecbo_sim._studies.lineup import contender, refusal, usual_task_peers
from mecbo_sim._studies.peers import PEERS
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.base import Scenario
from mecbo_sim._worlds.catalog import is_shipped, read_toml, shipped_scenarios

CONTENDERS = ["default", "tvbo", "optuna-tpe", "optuna-tpe-drift", "all-local", "strongest-signal"]
# These refit a GP in every slot, at up to seconds a slot, so unless they are named they run only a short race.
SLOW_PEERS = [name for name in PEERS if name not in CONTENDERS]
SHORT_SCENARIOS = ["paper-fig4", "battery"]
SHORT_MAX_DEVICES = 10
QUICK_SCENARIOS = ["paper-fig4", "battery", "outage", "deadlines", "melbourne"]
WRONG_PRIOR = {"unlike-devices", "misleading-sizes"}
REAL_DATA = {"urban": ("sites", "users"), "traces": ("traces",)}
GROUPS = ["Shipped scenarios", "Other cost laws", "Held out from all tuning", "Real data", "Your scenarios"]
SHIPPED, OTHER_LAWS, HELD_OUT, REAL, YOURS = GROUPS
_BROKEN = 0.01  # a budget's overuse, beyond which a contender is compared with only if all others broke one too


def run(study: Study) -> None:
    choices = study.choices
    shipped = [name for name, path in shipped_scenarios().items() if read_toml(path)["kind"] == "offloading"]
    sources = choices.scenarios or study.size(QUICK_SCENARIOS, shipped)
    scenarios = {source: _load(study, source) for source in sources}
    seeds = study.seeds(quick=2, full=10)
    for source in [source for source, scenario in scenarios.items() if scenario.kind != "offloading"]:
        run_alone(study, source, seeds)
        del scenarios[source]
    if scenarios:
        _report(study, "", _play(study, scenarios, choices.controllers or CONTENDERS, seeds))
    if not choices.controllers:
        slots = study.slots(study.size(25, 100))
        short = {
            source: _load(study, source, slots)
            for source, scenario in scenarios.items()
            if (choices.scenarios or source in SHORT_SCENARIOS)
            and len(scenario.world(0).problem["devices"]) <= SHORT_MAX_DEVICES
        }
        if short:
            _report(study, f"First {slots} slots", _play(study, short, [*CONTENDERS, *SLOW_PEERS], seeds[:3]))


def run_alone(study: Study, source: str, seeds: range) -> None:
    """One scenario in a table of its own, beside its simple rules."""
    scenario = _load(study, source)
    usual = ["default", *usual_task_peers(scenario), *scenario.simple_rules]
    [results] = _play(study, {source: scenario}, study.choices.controllers or usual, seeds).values()
    study.text(" ".join([f"{source}:", scenario.description, *scenario.notes()]))
    study.table(source, results.table())
    if problem_kind(scenario) == "tasks" and (default := read_controller(None, "tasks")["kind"]) in results.runs:
        _compare_on_tasks(study, source, results, default)


def _compare_on_tasks(study: Study, source: str, results: Results, default: str) -> None:
    costs = {name: results.series(name, "cost").mean(axis=1) for name in results.rivals}
    if others := [name for name in costs if name.partition(":")[0] != default]:
        best = min(others, key=lambda name: (_overuse(results, name) > _BROKEN, costs[name].mean()))
        statement = f"The default's saving on the best other, {best}"
        statement += ", which broke a budget" if _overuse(results, best) > _BROKEN else ""
        study.target(source, statement, saving(costs[default], costs[best]), "%", at_least=0)
    low, paid, high = (results.series(default, key) for key in ("low", "measured", "high"))
    covered = mean(100 * ((low <= paid) & (paid <= high)).sum(axis=1) / np.maximum(np.isfinite(low).sum(axis=1), 1))
    study.target(source, "Costs within the predicted 90 % interval", covered, "%", at_least=87, at_most=93)


def _overuse(results: Results, name: str) -> float:
    """Of the worst budget, as a share of its limit."""
    used = [np.nanmean(results.series(name, each.key)) / each.limit for each in results.scenario.metrics if each.limit]
    return float(max([1, *used])) - 1


def _load(study: Study, source: str, most: int | None = None) -> Scenario:
    """With the real data that suits it, if that was given."""
    settings = list(study.choices.settings)
    plain = load_with_flags(source, settings, [])
    if plain.kind == "offloading":
        flags = REAL_DATA.get(plain.model_dump()["radio"]["model"], ())
    else:
        keys = plain.model_dump()
        flags = tuple(keys.get("data") or ())
        if "replays" in keys and not study.choices.scenarios:  # unless named, it takes only the data it is made for
            flags = tuple(flag for flag in flags if flag == keys["replays"])
    switches = [(f"--{key.removeprefix('data.')}", key, path) for key, path in study.data(*flags).items()]
    slots = study.slots(min(plain.slots, most or plain.slots))
    return load_with_flags(source, settings, [*switches, ("--slots", "slots", slots)])


def _play(study: Study, scenarios: dict[str, Scenario], specs: Sequence[str], seeds: range) -> dict[str, Results]:
    entries = {}
    for source, scenario in scenarios.items():
        rules = [scenario.fixed_rule, scenario.reference]
        if scenario.kind != "offloading":
            rules += [scenario.optimum, *scenario.extra_references]
        for spec in [*(specs or ["default"]), *rules]:
            entrant = contender(scenario, spec)
            if cause := refusal(scenario, entrant):
                study.text(f"{entrant.name} sits out {source}: {cause}.")
            else:
                entries[source, entrant.name] = scenario, entrant
    runs = study.sweep.play(entries, seeds, "Race")
    return {
        source: Results(scenario, (run for (place, _), each in runs.items() if place == source for run in each))
        for source, scenario in scenarios.items()
    }


def _group(source: str, scenario: Scenario) -> str:
    settings = scenario.model_dump(include={"data", "laws"})
    if any(settings["data"].values()):
        return REAL
    if not is_shipped(source):
        return YOURS
    if scenario.held_out:
        return HELD_OUT
    return OTHER_LAWS if settings["laws"] or source in WRONG_PRIOR else SHIPPED


def _report(study: Study, title: str, races: dict[str, Results]) -> None:
    names = list(dict.fromkeys(name for results in races.values() for name in results.rivals))
    seeds = next(iter(races.values())).seeds
    for group in GROUPS:
        members = {source: each for source, each in races.items() if _group(source, each.scenario) == group}
        if not members:
            continue
        heading = f"{title}, {group.lower()}" if title else group
        rows = [
            [
                source,
                _cheapest(each),
                *(format_estimate(each.excess(name), 1) if name in each.runs else "-" for name in names),
            ]
            for source, each in members.items()
        ]
        notes = [f"{source}: {note}" for source, each in members.items() for note in each.scenario.notes()]
        caption = f"{heading}: cost above the informed policy's in percent, exploration included. Seeds: {seeds}."
        study.table(heading, Table(["Scenario", "Cheapest", *names], rows, " ".join([caption, *notes]), 2))
    learners = [name for name in names if all(name not in each.scenario.rules for each in races.values())]
    times = [
        [source, *(format_number(_ms(each, name).mean()) if name in each.runs else "-" for name in learners)]
        for source, each in races.items()
    ]
    if learners:
        caption = "Milliseconds of CPU a slot, deciding and learning, as measured when each run was worked out."
        study.table(f"{title} time", Table(["Scenario", *learners], times, caption))
    header = ["scenario", "contender", "seed", "excess_percent", "late_excess_percent", "cpu_ms_per_slot"]
    study.sheet(f"{title} runs", header, (row for source, each in races.items() for row in _by_seed(source, each)))
    for source, each in races.items():
        _compare(study, f"{source}, {title.lower()}" if title else source, each)


def _cheapest(results: Results) -> str:
    name = min(results.rivals, key=lambda name: results.excess(name).mean())
    return f"{name} (over budget)" if results.overruns(name) else name


def _compare(study: Study, where: str, results: Results) -> None:
    default = read_controller(None, "offloading")["kind"]
    peers = [name for name in results.runs if name.partition(":")[0] in PEERS]
    if default in results.runs and peers:
        costs = {name: results.series(name, "cost").mean(axis=1) for name in (default, *peers)}
        best = min(peers, key=lambda name: costs[name].mean())
        statement = f"The default's saving on the best general tuner, {best}"
        study.target(where, statement, saving(costs[default], costs[best]), "%", at_least=0)


def _ms(results: Results, name: str) -> Floats:
    return 1e3 * results.series(name, "seconds").mean(axis=1)


def _by_seed(source: str, results: Results) -> list[list[object]]:
    rows = []
    for name in results.rivals:
        figures = np.column_stack([results.excess(name), results.excess(name, late=True), _ms(results, name)])
        rows += [[source, name, run.seed, *row] for run, row in zip(results.runs[name], figures.tolist(), strict=True)]
    return rows
