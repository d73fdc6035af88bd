"""The testbed's scenarios: who runs in each, and its tables, charts and targets."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import product
from math import ceil, nan

from mecbo.typing import Json
from mecbo_sim._runs.summary import Measured, Table
from mecbo_sim._studies.study import Study
from mecbo_sim._studies.testbed import figures
from mecbo_sim._studies.testbed.generator import Request
from mecbo_sim._studies.testbed.launch import TICK_S, race
from mecbo_sim._studies.testbed.plan import ALIKE, RESOLUTIONS, TASK_S, UNLIKE, Plan, draw_plan
from mecbo_sim._studies.testbed.trial import EMBEDDED, OVER_HTTP, SERVICE_DEAD, Contender, Result

_LENGTHS_S = (0.04, 0.02, 0.01)
_BUDGET_S, _BUDGET_SHARE = 1.0, 0.9
_KNOB_PROBLEM = {
    "knobs": {"resolution": {"levels": list(RESOLUTIONS)}},
    "cost": {"psnr_db": -1},
    "failure_cost": 0,
    "budgets": [{"id": "on-time", "metric": "delay_s", "at_most": _BUDGET_S, "share": _BUDGET_SHARE}],
}


@dataclass(frozen=True)
class Testbed:
    """Each method that is named in `SCENARIOS` runs one, and adds its findings to the study."""

    study: Study
    seed: int
    seconds: float
    peers: Sequence[str]
    isolate: Sequence[str]
    controller: Json | None
    at_once: int
    progress: Callable[[str, int], AbstractContextManager[Callable[[], None]]]

    def faults(self) -> None:
        plan = self._with_faults(self.seconds)
        weighted = [Contender(f"{peer}, weighted", peer, weighted=True) for peer in self.peers[-1:]]
        results = self._race(plan, [*self._ours(), *self._theirs(), *weighted])
        note = " The weighted balancer is told each worker's true capacity, which mecbo is not." if weighted else ""
        self._present(plan, results, note)
        self._targets(results, "Mean delay", "mean_s", 0.85)
        self._targets(results, "99th percentile", "p99_s", 0.8)
        for name in self._names() if self.peers else ():
            more = figures.delays(results[name]).lost - self._best(results, "lost")
            self.study.target(name, "Requests lost, less the better balancer's", Measured(more), at_most=0)

    def alike(self) -> None:
        plan = draw_plan(self.seed, self.seconds / 2, ALIKE)
        results = self._race(plan, [*self._ours(), *self._theirs()])
        self._present(plan, results)
        self._targets(results, "Mean delay", "mean_s", 1.1)

    def outage(self) -> None:
        plan = self._with_faults(self.seconds / 2)
        contender = Contender(f"mecbo {OVER_HTTP}", OVER_HTTP, controller=self.controller, outage=True)
        results = self._race(plan, [contender])
        killed_s, restarted_s = (share * plan.seconds for share in SERVICE_DEAD)
        self._present(
            plan, results, f" The service gets SIGKILL at {killed_s:g} s, and starts again at {restarted_s:g} s."
        )
        lost = figures.delays(results[contender.name]).lost
        self.study.target(contender.name, "Requests lost", Measured(lost), at_most=0)

    def knob(self) -> None:
        plan = draw_plan(
            self.seed, self.seconds, UNLIKE, task_s=2 * TASK_S, load=0.3, peak_load=1.2, resolutions=RESOLUTIONS
        )
        ours = [each._replace(problem=_KNOB_PROBLEM, controller=None) for each in self._ours()]
        fixed = [
            Contender(f"{peer} at {percent} %", peer, resolution=percent)
            for peer in self.peers[-1:]
            for percent in RESOLUTIONS
        ]
        results = self._race(plan, [*ours, *fixed])
        self.study.text(
            f"{figures.describe(plan)} The load swells from 0.3 to 1.2 times what the workers can do at full "
            f"resolution, and ebbs again. The aim is the best picture with {100 * _BUDGET_SHARE:g} % of the answers "
            f"within {_BUDGET_S:g} s."
        )
        self.study.table("pictures", figures.picture_table(results, _BUDGET_S))
        self.study.chart(
            "Resolution", figures.over_time(plan, results, "resolution"), "Time (s)", "Mean resolution (%)"
        )
        self._present_health(plan, results)
        for each in ours:
            on_time = Measured(100 * figures.share_within(results[each.name], _BUDGET_S))
            self.study.target(each.name, f"Answers within {_BUDGET_S:g} s", on_time, "%", at_least=100 * _BUDGET_SHARE)

    def lengths(self) -> None:
        """Without faults the balancers do alike, so one stands for both."""
        contenders, rows = [*self._ours(), *self._theirs()[-1:]], []
        for (label, workers), task_s in product({"unlike": UNLIKE, "alike": ALIKE}.items(), _LENGTHS_S):
            plan = draw_plan(self.seed, self.seconds / 9, workers, task_s=task_s)
            results = self._race(plan, contenders, at_once=max(int(self.at_once * task_s / TASK_S), 1))
            rows.append([label, *figures.length_row(plan, results)])
        headings = ["Workers", "Fastest (ms)", "Requests a second", *(each.name for each in contenders), "Late, 99th"]
        caption = "Mean delays, in ms, without faults. Late is that of the latest generator."
        self.study.table("lengths", Table(headings, rows, caption))

    def _with_faults(self, seconds: float) -> Plan:
        plan = draw_plan(self.seed, seconds, UNLIKE, faults=True)
        return replace(plan, faults=[each for each in plan.faults if self.isolate or each.kind != "narrowed"])

    def _ours(self) -> list[Contender]:
        return [Contender(f"mecbo {way}", way, controller=self.controller) for way in (EMBEDDED, OVER_HTTP)]

    def _names(self) -> list[str]:
        return [each.name for each in self._ours()]

    def _theirs(self) -> list[Contender]:
        return [Contender(peer, peer) for peer in self.peers]

    def _race(self, plan: Plan, contenders: Sequence[Contender], at_once: int | None = None) -> dict[str, Result]:
        """Heats mix our contenders, which come first, with the balancers."""
        heats = ceil(len(contenders) / (at_once or self.at_once))
        results: dict[str, Result] = {}
        for heat in (contenders[first::heats] for first in range(heats)):
            with self.progress(", ".join(each.name for each in heat), round(plan.seconds / TICK_S)) as advance:
                results |= race(plan, heat, self.isolate, advance)
        return {each.name: results[each.name] for each in contenders}

    def _present(self, plan: Plan, results: Mapping[str, Result], note: str = "") -> None:
        self.study.text(figures.describe(plan) + note)
        self.study.table("delays", figures.delay_table(results))
        lines = figures.over_time(plan, results, "delay_s", scale=1000)
        spans = [(f"{each.worker} {each.kind}", each.start_s, each.end_s) for each in plan.faults]
        self.study.chart("Delay over time", lines, "Time (s)", "Mean delay (ms)", spans=spans)
        self._present_health(plan, results)

    def _present_health(self, plan: Plan, results: Mapping[str, Result]) -> None:
        self.study.table("machine", figures.machine_table(plan, results))
        rows = [(name, *request) for name, result in results.items() for request in result.requests]
        self.study.sheet("requests", ["contender", *Request._fields], rows)
        late_ms = Measured(1000 * max(map(figures.lateness_s, results.values())))
        self.study.target(
            "machine", "99th percentile of the latest generator", late_ms, "ms", at_most=figures.STARVED_MS
        )

    def _best(self, results: Mapping[str, Result], figure: str) -> float:
        return min((getattr(figures.delays(results[peer]), figure) for peer in self.peers), default=nan)

    def _targets(self, results: Mapping[str, Result], title: str, figure: str, at_most: float) -> None:
        for name in self._names() if self.peers else ():
            times = getattr(figures.delays(results[name]), figure) / self._best(results, figure)
            self.study.target(name, f"{title} over the better balancer's", Measured(times), "times", at_most=at_most)
