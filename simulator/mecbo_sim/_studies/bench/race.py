"""The default controller against what a user would pick instead, on the same channels."""

from collections.abc import Sequence

import numpy as np

from mecbo import InvalidInput
from mecbo.hosting import read_controller
from mecbo.typing import Floats
from mecbo_sim._runs.contenders import Contender, Controller, Rule
from mecbo_sim._runs.jobs import problem_kind
from mecbo_sim._runs.notation import load_with_flags, name_contenders, read_controller_spec
from mecbo_sim._runs.results import Results
from mecbo_sim._runs.summary import Table, format_estimate, format_number, saving
from mecbo_sim._studies.peers import PEERS, peer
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


def run(study: Study) -> None:
    choices = study.choices
    shipped = [name for name, path in shipped_scenarios().items() if read_toml(path)["kind"] == "offloading"]
    sources = choices.scenarios or study.size(QUICK_SCENARIOS, shipped)
    scenarios = {source: _load(study, source) for source in sources}
    seeds = study.seeds(quick=2, full=10)
    for source, scenario in list(scenarios.items()):
        if scenario.kind != "offloading":
            [results] = _play(study, {source: scenarios.pop(source)}, choices.controllers, seeds).values()
            study.text(" ".join([f"{source}:", scenario.description, *scenario.notes()]))
            study.table(source, results.table())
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


def _load(study: Study, source: str, most: int | None = None) -> Scenario:
    """With the real data that suits it, if that was given."""
    settings = list(study.choices.settings)
    plain = load_with_flags(source, settings, [])
    if plain.kind == "offloading":
        flags = REAL_DATA.get(plain.model_dump()["radio"]["model"], ())
    else:
        flags = tuple(plain.model_dump().get("data") or ())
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
            contender = _contender(scenario, spec)
            if refusal := _refusal(scenario, contender):
                study.text(f"{contender.name} sits out {source}: {refusal}.")
            else:
                entries[source, contender.name] = scenario, contender
    runs = study.sweep.play(entries, seeds, "Race")
    return {
        source: Results(scenario, (run for (place, _), each in runs.items() if place == source for run in each))
        for source, scenario in scenarios.items()
    }


def _contender(scenario: Scenario, spec: str) -> Contender:
    if (settings := read_controller_spec(spec))["kind"] in PEERS:
        return peer(spec, settings)
    [name] = name_contenders(scenario, [spec], problem_kind(scenario), check=True, peers=PEERS)
    return Rule(name) if name in scenario.rules else Controller(name, read_controller_spec(name))


def _refusal(scenario: Scenario, contender: Contender) -> str | None:
    """Why it cannot take this problem. A fault in its own options is the user's to mend, and ends the race."""
    try:
        with contender.enter(scenario.world(0), 0):
            return None
    except InvalidInput as error:
        if not error.field.startswith("problem"):
            raise
        return error.cause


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
