"""Tunes the default controller and its peers on random families of worlds, and scores each family left out.

Every tuning world is played with a few settings, each a random level of every factor. A main-effects model of the
scores, centred within each world, then picks each factor's best level (Box, Hunter and Hunter, 2005, chapters 5 and 6).
No setting depends on an earlier result, so leaving a family out takes only another fit.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mecbo import Learner
from mecbo.hosting import controller_class, read_controller
from mecbo.typing import Floats, Ints, Json
from mecbo.validation import require_known
from mecbo_sim._runs.contenders import Contender, Decider, Rule
from mecbo_sim._runs.jobs import Job
from mecbo_sim._runs.loop import play
from mecbo_sim._runs.summary import Table, format_estimate, format_number, saving
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.base import Scenario, World, stream

DEFAULT = "default"
FIRST_TEST_SEED = 1000
_SETTINGS_PER_WORLD = 3
_LARGEST_EFFECT = 15.0  # in percent of cost: one ruinous run must not choose a level by itself
_PRICE_OF_OVERUSE = 3.0  # percent of cost, for each percent by which a budget is missed

Grid = Mapping[str, Sequence[Any]]


class Subject(NamedTuple):
    """A problem kind's families, and the peers that are tuned on them."""

    kind: str
    families: Sequence[str]
    draw: Callable[[str, int, int], Scenario]
    slots: int
    grids: Mapping[str, Grid]
    peer: Callable[[str, Json], Contender]


class Scores(NamedTuple):
    """Each has the shape of the runs."""

    excess: Floats
    tail: Floats
    """The cost's 99th percentile, as a multiple of the informed policy's."""
    overuse: Floats
    """Of the worst budget, in percent."""


@dataclass
class Tuned(Contender):
    """A default controller with other hyperparameters."""

    name: str
    chosen: Any
    changes: Json

    @contextmanager
    def enter(self, world: World, seed: int) -> Iterator[Decider]:
        shipped = self.chosen.hyperparameters
        self.chosen.hyperparameters = replace(shipped, **self.changes)
        try:
            learner = Learner(world.problem, seed=seed)
        finally:
            self.chosen.hyperparameters = shipped
        yield learner


def run(study: Study, subject: Subject) -> None:
    default: Any = controller_class(subject.kind, read_controller(None, subject.kind)["kind"])
    grids = {DEFAULT: default.hyperparameters.grid, **subject.grids}
    names, families = study.choices.controllers or list(grids), study.choices.scenarios or subject.families
    require_known(names, grids, "--controller", "controller or peer")
    require_known(families, subject.families, "--family", "family")
    slots, seeds = study.slots(subject.slots), study.seeds(quick=1, full=8)
    tests = range(FIRST_TEST_SEED, FIRST_TEST_SEED + max(len(seeds) // 2, 2))

    def scores(name: str, runs: Sequence[tuple[str, int, Json]], label: str) -> Scores:
        def contender(setting: Json) -> Contender:
            return Tuned(name, default, setting) if name == DEFAULT else subject.peer(name, {"kind": name, **setting})

        jobs = [Job(summary, subject.draw, f, seed, slots, contender(setting)) for f, seed, setting in runs]
        jobs += [Job(summary, subject.draw, f, seed, slots, None) for f, seed, _ in runs]
        results = study.sweep.run(jobs, f"{label} {name}")
        (cost, tail, overuse), (best, best_tail, _) = np.reshape([each["figures"] for each in results], (2, -1, 3)).mT
        return Scores(100 * (cost - best) / np.abs(best), 1 + (tail - best_tail) / np.abs(best_tail), overuse)

    left_out: dict[str, Scores] = {}
    for name in names:
        grid, worlds = grids[name], [(family, seed) for family in families for seed in seeds]
        levels = np.array([_design(grid, family, seed) for family, seed in worlds])
        trials = [(*world, _setting(grid, row)) for world, rows in zip(worlds, levels, strict=True) for row in rows]
        losses = _loss(scores(name, trials, "Tuning")).reshape(levels.shape[:2])
        _show_effects(study, name, grid, main_effects(grid, levels, losses))
        runs = []
        for family in families:
            others = np.array([each != family or len(families) == 1 for each, _ in worlds])
            best = [effect.argmin() for effect in main_effects(grid, levels[others], losses[others])]
            runs += [(family, seed, _setting(grid, best)) for seed in tests]
        left_out[name] = Scores(*np.reshape(scores(name, runs, "Scoring"), (3, len(families), len(tests))))
    _show_left_out(study, families, left_out, f"{len(tests)} worlds of {slots} slots that no tuning saw")


def main_effects(grid: Grid, levels: Ints, losses: Floats) -> list[Floats]:
    """Each level's effect on the loss, by ridge regression. `levels` are (worlds, settings, factors)."""
    sizes = [len(values) for values in grid.values()]
    design = np.concatenate([np.eye(size)[levels[..., k]] for k, size in enumerate(sizes)], axis=-1)
    design = (design - design.mean(axis=1, keepdims=True)).reshape(-1, sum(sizes))
    centred = np.clip(losses - np.median(losses, axis=1, keepdims=True), -_LARGEST_EFFECT, _LARGEST_EFFECT).ravel()
    effects = np.linalg.solve(design.T @ design + np.eye(sum(sizes)), design.T @ centred)
    return np.split(effects, np.cumsum(sizes)[:-1])


def _design(grid: Grid, family: str, seed: int) -> Ints:
    """(settings, factors). Within a world no factor repeats a level until it has to."""
    rng = stream(seed, f"settings for {family}")
    return np.array([np.resize(rng.permutation(len(values)), _SETTINGS_PER_WORLD) for values in grid.values()]).T


def _setting(grid: Grid, levels: Any) -> Json:
    return {name: values[level] for (name, values), level in zip(grid.items(), levels, strict=True)}


def _loss(scores: Scores) -> Floats:
    return 100 * np.log1p(np.maximum(scores.excess, -90) / 100) + _PRICE_OF_OVERUSE * scores.overuse


def summary(draw: Callable[..., Scenario], family: str, seed: int, slots: int, contender: Contender | None) -> Json:
    scenario = draw(family, seed, slots)
    figures = play(scenario, contender or Rule(scenario.reference), seed).figures
    used = [np.nanmean(figures[each.key]) / each.limit for each in scenario.metrics if each.limit]
    return {"figures": [figures["cost"].mean(), np.percentile(figures["cost"], 99), 100 * (max([1, *used]) - 1)]}


def _show_effects(study: Study, name: str, grid: Grid, effects: Sequence[Floats]) -> None:
    rows = [
        [factor, str(values[int(effect.argmin())]), ", ".join(map("{}: {:+.1f}".format, values, effect))]
        for (factor, values), effect in zip(grid.items(), effects, strict=True)
    ]
    caption = f"{name}, tuned on all the families. An effect is on the cost, in percent."
    study.table(f"{name} effects", Table(["Setting", "Best", "Effects"], rows, caption, 3))


def _show_left_out(study: Study, families: Sequence[str], results: Mapping[str, Scores], sample: str) -> None:
    def cell(scores: Scores, row: int) -> str:
        overuse = scores.overuse[row].mean()
        return format_estimate(scores.excess[row], 0) + (f" ({overuse:.0f} % over budget)" if overuse >= 1 else "")

    rows = [[family, *(cell(each, row) for each in results.values())] for row, family in enumerate(families)]
    rows.append(["Median", *(format_number(np.median(each.excess), 0) for each in results.values())])
    rows.append(["99th percentile", *(f"×{np.median(each.tail):.1f}" for each in results.values())])
    caption = f"Excess in percent, each contender tuned without the family, on {sample}."
    study.table("Left out", Table(["Family", *results], rows, caption))
    peers = [name for name in results if name != DEFAULT]
    for row, family in enumerate(families if peers and DEFAULT in results else ()):
        best = min(peers, key=lambda name: _loss(results[name])[row].mean())
        ours, theirs = (100 + results[name].excess[row] for name in (DEFAULT, best))
        study.target(family, f"The default's saving on the best peer, {best}", saving(ours, theirs), "%", at_least=0)
