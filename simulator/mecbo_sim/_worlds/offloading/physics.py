"""The cost model: equations 2 to 10 of the paper, with the scenario's laws applied."""

from typing import Any, NamedTuple

import numpy as np

from mecbo.offloading import Device, Space
from mecbo.typing import Floats, Ints
from mecbo_sim._worlds.offloading.laws import Tasks
from mecbo_sim._worlds.offloading.radio import fading_levels, least_usable_gain
from mecbo_sim._worlds.offloading.settings import OffloadingSettings
from mecbo_sim._worlds.offloading.states import State
from mecbo_sim._worlds.offloading.tables import deal


class Plan(NamedTuple):
    """A decision for the A devices that have a task. Axes before the last hold alternatives."""

    target: Ints
    power_w: Floats
    cpu_hz: Floats

    def pick(self, index: Any) -> "Plan":
        """One alternative, or several."""
        return Plan(self.target[index], self.power_w[index], self.cpu_hz[index])

    def copies(self, count: int) -> "Plan":
        """A batch of alternatives, each equal to this plan until it is changed."""
        return self.pick(None).pick(np.zeros(count, int))


class Physics:
    def __init__(self, scenario: OffloadingSettings) -> None:
        devices, everyone = scenario.devices, np.arange(scenario.devices.count)
        self.definitions = [
            Device(
                id=name,
                power_w=devices.power_w[m % len(devices.power_w)],
                cpu_hz=devices.cpu_hz[m % len(devices.cpu_hz)],
            )
            for m, name in enumerate(scenario.device_names)
        ]
        self.space = Space(self.definitions, scenario.station_names)
        self.capacitance = deal(devices.capacitance, everyone)
        self.delay_weight = deal(devices.delay_weight, everyone)
        self.energy_weight = deal(devices.energy_weight, everyone)
        self.noise_w = scenario.noise_w
        self.bandwidth_hz = scenario.radio.bandwidth_hz
        self.timeout_s = scenario.measurement.timeout_s or np.inf
        self.fading_levels = fading_levels(scenario.radio.rician_factor)
        self.least_gain = least_usable_gain(scenario)
        self.laws = scenario.laws
        self.couples_powers = any(law.couples_powers for law in self.laws)

    def run(self, state: State, plan: Plan, fading: Floats) -> Tasks:
        """Every task under a plan. `fading` broadcasts against the plan's arrays."""
        rows = np.arange(len(state.devices))
        placed = plan.target[..., None] == np.arange(len(state.open))

        def at_own_target(per_target: Floats) -> Floats:
            return np.take_along_axis(per_target, plan.target, axis=-1)

        others_w: Floats | float = 0.0
        if self.couples_powers:
            sent = plan.power_w * (plan.target > 0)
            others_w = np.maximum(at_own_target(sent @ state.gain) - sent * state.gain[rows, plan.target], 0)
        sharing, work = at_own_target(placed.sum(axis=-2, dtype=float)), at_own_target(state.cycles @ placed)
        return self.run_rows(state, rows, plan, fading, sharing, work, others_w)

    def run_rows(
        self,
        state: State,
        rows: Ints,
        plan: Plan,
        fading: Floats,
        sharing: Floats,
        work: Floats,
        others_w: Floats | float = 0.0,
    ) -> Tasks:
        """The tasks in some rows of the state, each with the given company at its station."""
        device = state.devices[rows]
        t = Tasks(
            slot=state.slot,
            device=device,
            target=plan.target,
            remote=plan.target > 0,
            power_w=plan.power_w,
            cpu_hz=plan.cpu_hz,
            bits=state.bits[rows],
            cycles=state.cycles[rows],
            gain=state.gain[rows, plan.target] * fading,
            noise_w=self.noise_w,
            bandwidth_hz=self.bandwidth_hz,
            server_hz=state.server_hz[plan.target],
            sharing=sharing,
            work=work,
            others_w=others_w,
        )
        for law in self.laws:
            law.on_inputs(t)
        t.local_s = t.cycles / t.cpu_hz  # (2)
        t.local_j = self.capacitance[device] * t.cycles * t.cpu_hz**2  # (3)
        t.snr = t.power_w / t.noise_w * t.gain
        t.upload_s = t.bits * np.log(2) / t.bandwidth_hz / np.log1p(t.snr)  # (4), (5)
        t.radio_j = t.power_w * t.upload_s  # (6)
        t.server_s = t.cycles * t.sharing / t.server_hz  # (7)
        for law in self.laws:
            law.on_parts(t)
        t.delay_s = np.where(t.remote, t.upload_s + t.server_s, t.local_s)  # (8)
        t.energy_j = np.where(t.remote, t.radio_j, t.local_j)  # (9)
        t.cost = self.delay_weight[device] * t.delay_s + self.energy_weight[device] * t.energy_j  # (10)
        for law in self.laws:
            law.on_cost(t)
        return t

    def metered(self, tasks: Tasks, metric: str) -> Floats:
        """Delay or energy as a device reports it: a delay is cut off at the timeout."""
        return np.minimum(tasks.delay_s, self.timeout_s) if metric == "delay_s" else tasks.energy_j

    def within_coverage(self, state: State, plan: Plan) -> Plan:
        """A device that has no coverage from its station runs the task itself."""
        is_covered = state.gain[np.arange(len(plan.target)), plan.target] >= self.least_gain
        return plan._replace(target=plan.target * is_covered)

    def random_plan(self, state: State, rng: np.random.Generator) -> Plan:
        """Uniform over open targets and over each knob's range."""
        space, shape = self.space, (len(self.definitions), len(state.open))
        target = np.where(state.open, rng.random(shape), -1).argmax(axis=1)
        power, cpu = (knob.snap(rng.uniform(knob.low, knob.high)) for knob in (space.power, space.cpu))
        return self.within_coverage(state, Plan(target[state.devices], power[state.devices], cpu[state.devices]))
