"""An offloading scenario's rules and metrics, and one seed of it, played in the JSON shapes of the service."""

from collections.abc import Callable, Mapping
from functools import cached_property
from math import nan
from typing import ClassVar

import numpy as np

from mecbo import InvalidInput
from mecbo.typing import Json
from mecbo.validation import quote
from mecbo_sim._worlds.base import Metric, Outcome, World, stream
from mecbo_sim._worlds.offloading.budgets import Budgets
from mecbo_sim._worlds.offloading.meter import Meter, random_log
from mecbo_sim._worlds.offloading.physics import Physics, Plan
from mecbo_sim._worlds.offloading.planner import Planner
from mecbo_sim._worlds.offloading.settings import OffloadingSettings
from mecbo_sim._worlds.offloading.states import State, states

RULES = {
    "all-local": "Every task runs on its own device, at peak frequency.",
    "strongest-signal": "Every task goes to the station with the best mean gain, at peak power.",
    "informed": "The least expected cost, knowing the laws and all state but this slot's fading.",
    "clairvoyant": "The least cost, knowing this slot's fading too.",
}
CONSTRAINED = {"constrained": "The informed policy of least cost among those that keep the budgets."}


class OffloadingScenario(OffloadingSettings):
    regret_metric: ClassVar[str] = "realised_cost"

    def world(self, seed: int) -> World:
        return OffloadingWorld(self, seed)

    @property
    def metrics(self) -> tuple[Metric, ...]:
        return (
            Metric("cost", "Expected cost", "per slot"),
            Metric("realised_cost", "Realised cost", "per slot"),
            Metric("delay_s", "Task delay", "s"),
            Metric("energy_j", "Task energy", "J"),
            *(Metric(f"budget_{k}", f"Budget {k} used", "%", limit=100) for k in range(1, len(self.budgets) + 1)),
        )

    @property
    def rules(self) -> Mapping[str, str]:
        return RULES | CONSTRAINED if self.budgets else RULES

    @property
    def fixed_rule(self) -> str:
        return "all-local"

    @property
    def simple_rules(self) -> tuple[str, ...]:
        return "all-local", "strongest-signal"

    @property
    def reference(self) -> str:
        return "constrained" if self.budgets else "informed"

    @property
    def optimum(self) -> str:
        return "clairvoyant"


class OffloadingWorld(World):
    state: State

    def __init__(self, scenario: OffloadingSettings, seed: int) -> None:
        self.scenario, self.seed = scenario, seed
        self.physics = Physics(scenario)
        self._states = states(scenario, seed)
        self._meter = Meter(scenario, seed)
        self._disobedience, self._luck = stream(seed, "disobedience"), stream(seed, "losses")
        self._budgets = Budgets(scenario, seed, self.physics) if scenario.budgets else None
        self._define(scenario.absent(0))

    def step(self) -> Json:
        self.state = next(self._states)
        if self.state.absent != self._absent:
            self._define(self.state.absent)
        return self._meter.context(self.state)

    def play(self, decision: Json) -> Outcome:
        state, physics = self.state, self.physics
        plan, applied = self._carry_out(self._read(decision))
        # The first row is this slot's own fading; the rest give the expectation.
        fading = np.empty((1 + len(physics.fading_levels), len(state.devices)))
        fading[0], fading[1:] = state.fading[np.arange(len(state.devices)), plan.target], physics.fading_levels[:, None]
        tasks = physics.run(state, plan, fading)
        busy, paid, lost = len(state.devices) or nan, tasks.cost[0], np.zeros(len(state.devices), bool)
        if (loss := self.scenario.loss) and tasks.risk is not None:
            lost = self._luck.random(self.scenario.devices.count)[state.devices] < tasks.risk
            paid = np.where(lost, loss.penalty, tasks.kept_cost[0])
        figures = {
            "cost": float(tasks.cost[1:].sum()) / len(physics.fading_levels),
            "realised_cost": float(paid.sum()),
            "delay_s": float(physics.metered(tasks, "delay_s")[0].sum()) / busy,
            "energy_j": float(tasks.energy_j[0].sum()) / busy,
        }
        if self._budgets:
            used = 100 * self._budgets.means(tasks)[0] / self._budgets.limits
            figures |= {f"budget_{k}": share for k, share in enumerate(used.tolist(), 1)}
        feedback = self._meter.feedback(state, paid, tasks.delay_s[0], tasks.energy_j[0], lost)
        if "failed" in feedback:
            return Outcome(feedback, figures)
        return Outcome(feedback | ({"applied": applied} if applied else {}), figures)

    def rule(self, name: str) -> Json:
        return self._write(self._rules[name](self.state))

    def log(self) -> bytes | None:
        return random_log(self.scenario, self.seed, self.physics) if self.scenario.warm_start.slots else None

    @cached_property
    def _rules(self) -> dict[str, Callable[[State], Plan]]:
        def at_peak(state: State, target: np.ndarray) -> Plan:
            space = self.physics.space
            return Plan(target, space.power.high[state.devices], space.cpu.high[state.devices])

        def strongest(state: State) -> Plan:
            heard = state.gain * state.open
            heard[:, 0] = 0  # local only when no station is open
            return at_peak(state, heard.argmax(axis=1))

        return {
            "all-local": lambda state: at_peak(state, np.zeros_like(state.devices)),
            "strongest-signal": strongest,
            "informed": Planner(self.physics).plan,
            "clairvoyant": Planner(self.physics, sees_fading=True).plan,
            **({"constrained": self._budgets.plan} if self._budgets else {}),
        }

    def _define(self, absent: set[str]) -> None:
        devices = [device for device in self.physics.definitions if device.id not in absent]
        self._absent = absent
        self.problem = {
            "kind": "offloading",
            "stations": [name for name in self.scenario.station_names if name not in absent],
            "devices": [device.model_dump(exclude_none=True) for device in devices],
        }
        if (loss := self.scenario.loss) and loss.told != "cost":
            self.problem["failure_cost"] = loss.penalty * self.scenario.measurement.cost_scale
        if self._budgets:
            self.problem["budgets"] = self._budgets.definitions(absent)
        if guardrail := self.scenario.guardrail:
            space = self.physics.space
            present = np.array([name not in absent for name in space.devices])
            baseline = space.decision(present, np.zeros(len(present), int), space.power.high, space.cpu.high)
            self.problem["guardrail"] = {"baseline": baseline, "max_regression": guardrail.max_regression}

    def _read(self, decision: Json) -> Plan:
        """The decision as arrays. One that the problem does not permit is refused, so that nothing wins by cheating."""
        state, space = self.state, self.physics.space
        played = space.decision_arrays(decision)
        plan = Plan(played.target[state.devices], played.power_w[state.devices], played.cpu_hz[state.devices])
        permitted = (plan.target >= 0) & state.open[plan.target]
        for knob, values in ((space.power, played.power_w), (space.cpu, played.cpu_hz)):
            permitted &= (knob.snap(values) == values)[state.devices]
        if not permitted.all():
            name = space.devices[state.devices[permitted.argmin()]]
            raise InvalidInput(f"decision.{name}", f"{quote(decision.get(name))} is not permitted in slot {state.slot}")
        return plan

    def _write(self, plan: Plan) -> Json:
        space, busy = self.physics.space, self.state.devices
        active, target = np.zeros(len(space.devices), bool), np.zeros(len(space.devices), int)
        power, cpu = space.power.high.copy(), space.cpu.high.copy()
        active[busy], target[busy], power[busy], cpu[busy] = True, *plan
        return space.decision(active, target, power, cpu)

    def _carry_out(self, plan: Plan) -> tuple[Plan, Json]:
        """What is really done, and the actions of the devices that did something else."""
        done = self.physics.within_coverage(self.state, plan) if self.physics.least_gain else plan
        differs = done.target != plan.target
        if self.scenario.devices.disobey:
            disobeys = self._disobedience.random(len(plan.target)) < self.scenario.devices.disobey
            own_plan = self.physics.random_plan(self.state, self._disobedience)
            done = Plan(*(np.where(disobeys, own, told) for own, told in zip(own_plan, done, strict=True)))
            differs |= disobeys
        if not differs.any():
            return done, {}
        actions = zip(self._write(done).items(), differs, strict=True)
        return done, {name: action for (name, action), is_other in actions if is_other}
