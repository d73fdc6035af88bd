"""A routing learner's step against solving the slot with CVXPY, and its growth with the network.

All replay the same recorded slots of `fog`, in turns and by CPU time, so that the machine's other work cancels out.
"""

import gc
import time
import tracemalloc
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from mecbo import Learner
from mecbo.typing import Floats, Json
from mecbo_sim._runs.contenders import UncheckedLearner
from mecbo_sim._runs.summary import Measured, Table, format_number, ratio
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.catalog import load_scenario
from mecbo_sim._worlds.networks.flows import Conditions, Layout, PerSlot
from mecbo_sim._worlds.networks.routing import NEED_PREVIEW, RoutingWorld

PAPERS = ("mosp", "taosp", "odg", "la-sdg", "sdg", "heavy-ball")
LEARNERS = (*PAPERS, "auto")
SOLVERS = ("CLARABEL", "OSQP")
TENFOLD = {
    "nodes.count": 200,
    "nodes.strong": [first + node for first in range(0, 200, 20) for node in range(6, 11)],
    "clusters": [[10] * 20],
}
BLOCKS = 10
MEMORY_SLOTS = 20
Step = Callable[[int], object]


class Tape(NamedTuple):
    """The slots of a run. What they reveal does not depend on what was decided."""

    problem: Json
    layout: Layout
    conditions: list[Conditions]
    revealed: list[Json]

    @classmethod
    def record(cls, settings: Json, slots: int) -> "Tape":
        world = load_scenario("fog", {"preview": True, **settings}).world(0)
        assert isinstance(world, RoutingWorld)
        revealed, conditions = zip(*((world.step(), world.now) for _ in range(slots)), strict=True)
        return cls(world.problem, world.layout, list(conditions), list(revealed))

    def learner(self, kind: str, build: Callable[[Json, Json], Any] = UncheckedLearner) -> Step:
        decider = build(self.problem, {"kind": kind})
        if kind in NEED_PREVIEW:
            return lambda slot: decider.observe(decider.suggest(self.revealed[slot]))
        return lambda slot: decider.observe(decider.suggest(None), **self.revealed[slot])

    def solver(self, name: str) -> Step:
        programme = PerSlot(self.layout, self.conditions[0], name)
        return lambda slot: programme.solve(self.conditions[slot], self.conditions[slot].arrivals)


def run(study: Study) -> None:
    slots = max(study.slots(study.size(150, 500)), BLOCKS + 1)
    small, large = Tape.record({}, slots), Tape.record(TENFOLD, slots)
    steps: dict[Hashable, Step] = {name: small.solver(name) for name in SOLVERS}
    for kind in LEARNERS:
        steps |= {kind: small.learner(kind), (kind, "checked"): small.learner(kind, Learner)}
        steps[kind, "large"] = large.learner(kind)
    with threadpool_limits(1):
        times = _in_turns(study, steps, slots)
    solver = min(SOLVERS, key=lambda name: times[name].mean())
    rows = [[f"CVXPY, {name}", format_number(times[name].mean()), *"-" * 4] for name in SOLVERS]
    for kind in LEARNERS:
        peaks = [_peak_kb(partial(tape.learner, kind), min(slots, MEMORY_SLOTS)) for tape in (small, large)]
        figures = [*(times[key].mean() for key in (kind, (kind, "checked"), (kind, "large"))), *peaks]
        rows.append([kind, *map(format_number, figures)])
        faster = _ratio(times[solver], times[kind])
        study.target(kind, "CVXPY's time over a step's", faster, "times", at_least=20 if kind in PAPERS else 1)
        if kind in PAPERS:
            slower = _ratio(times[kind, "large"], times[kind])
            study.target(kind, "Time at ten times the links", slower, "times", at_most=12)
            study.target(kind, "Peak memory at ten times the links", Measured(peaks[1] / peaks[0]), "times", at_most=12)
    few, many = (f"{len(tape.layout.network.links):,} links" for tape in (small, large))
    headings = ["Decided by", f"{few} (ms)", "With input checks (ms)", f"{many} (ms)", f"{few} (kB)", f"{many} (kB)"]
    caption = (
        f"A step is an untuned controller's suggestion and observation, from JSON to JSON; a Learner adds the input "
        f"checks. CVXPY compiles once, is given arrays, and is counted with the faster solver, {solver}. "
        f"{slots} slots of fog; memory is the peak over the first {min(slots, MEMORY_SLOTS)}."
    )
    study.table("steps", Table(headings, rows, caption))


def _in_turns(study: Study, steps: Mapping[Hashable, Step], slots: int) -> dict[Hashable, Floats]:
    """Milliseconds a slot in each block. The first slot, in which CVXPY compiles, does not count."""
    for step in steps.values():
        step(0)
    times = {name: np.empty(BLOCKS) for name in steps}
    # The tapes are large, and a collection that walked through them would be charged to whoever was running.
    gc.freeze()
    try:
        with study.sweep.progress("Steps", BLOCKS) as advance:
            for index, block in enumerate(np.array_split(np.arange(1, slots), BLOCKS)):
                for name, step in steps.items():
                    start = time.process_time()
                    for slot in block.tolist():
                        step(slot)
                    times[name][index] = 1e3 * (time.process_time() - start) / len(block)
                advance()
    finally:
        gc.unfreeze()
    return times


def _ratio(above: Floats, below: Floats) -> Measured:
    """From one run, with an interval from its blocks."""
    return ratio(above, below)._replace(runs=1)


def _peak_kb(build: Callable[[], Step], slots: int) -> float:
    tracemalloc.start()
    try:
        step = build()
        for slot in range(slots):
            step(slot)
        return tracemalloc.get_traced_memory()[1] / 1e3
    finally:
        tracemalloc.stop()
