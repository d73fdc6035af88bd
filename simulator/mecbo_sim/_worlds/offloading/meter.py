"""What the controller is told of a slot: its context, its feedback, and logs of the past."""

import csv
import io
from itertools import islice

import numpy as np

from mecbo.typing import Floats, Json, Mask
from mecbo_sim._worlds.base import stream
from mecbo_sim._worlds.offloading.physics import Physics
from mecbo_sim._worlds.offloading.radio import REFERENCE_DBM
from mecbo_sim._worlds.offloading.settings import OffloadingSettings
from mecbo_sim._worlds.offloading.states import State, states


class Meter:
    def __init__(self, scenario: OffloadingSettings, seed: int, purpose: str = "run") -> None:
        self.settings = scenario.measurement
        budgeted = {budget.metric.split("_")[0] for budget in scenario.budgets}
        self._reported = {*self.settings.report, *budgeted}
        self._losses_told = scenario.loss.told if scenario.loss else "cost"
        self.devices, self.stations = scenario.device_names, scenario.station_names
        self._sizes, self._signal, self._noise = (
            stream(seed, f"{what} error in the {purpose}") for what in ("size", "signal", "cost")
        )

    def names(self, state: State) -> list[str]:
        return [self.devices[m] for m in state.devices.tolist()]

    def context(self, state: State) -> Json:
        known: dict[str, Json] = {name: {} for name in self.names(state)}
        if "sizes" in self.settings.report:
            for entry, bits, cycles in zip(known.values(), *self.sizes(state), strict=True):
                entry.update(bits=bits, cycles=cycles)
        if "signal" in self.settings.report:
            error = self._signal.normal(0, self.settings.signal_error_db, state.gain[:, 1:].shape)
            signals = np.clip(10 * np.log10(state.gain[:, 1:]) + REFERENCE_DBM + error, -300, 300)
            for entry, row in zip(known.values(), signals.tolist(), strict=True):
                entry["signal_dbm"] = {n: s for n, s in zip(self.stations, row, strict=True) if n not in state.absent}
        idle = {name: {"idle": True} for name in self.devices if name not in known and name not in state.absent}
        devices = {name: entry for name, entry in known.items() if entry} | idle
        closed = [n for n, up in zip(self.stations, state.open[1:], strict=True) if not up and n not in state.absent]
        return ({"devices": devices} if devices else {}) | ({"unavailable": closed} if closed else {})

    def sizes(self, state: State) -> list[list[float]]:
        """Bits and cycles, as reported."""
        error = self._sizes.normal(0, self.settings.size_error, (2, len(state.devices)))
        return (np.array([state.bits, state.cycles]) * np.exp(error)).tolist()

    def measure(self, cost: Floats, delay_s: Floats, energy_j: Floats) -> dict[str, Floats]:
        """Each device's figures, with noise of mean 1, in the scenario's unit of cost."""
        settings, spread = self.settings, self.settings.noise
        noise = np.exp(self._noise.normal(-(spread**2) / 2, spread, (3, len(cost))))
        return {
            "cost": cost * noise[0] * settings.cost_scale + settings.cost_offset / max(len(cost), 1),
            "delay_s": np.minimum(delay_s * noise[1], settings.timeout_s or np.inf),
            "energy_j": energy_j * noise[2],
        }

    def feedback(self, state: State, cost: Floats, delay_s: Floats, energy_j: Floats, lost: Mask) -> Json:
        measured, failed = self.measure(cost, delay_s, energy_j), lost & (self._losses_told != "cost")
        if self._losses_told == "nothing" and lost.any():
            return {"failed": True}
        feedback: Json = {"cost": float(measured["cost"][~failed].sum())}
        told = {key: values.tolist() for key, values in measured.items() if key.split("_")[0] in self._reported}
        if told:
            names = enumerate(self.names(state))
            feedback["devices"] = {name: {key: values[row] for key, values in told.items()} for row, name in names}
        for m in state.devices[failed].tolist():
            feedback.setdefault("devices", {})[self.devices[m]] = {"failed": True}
        return feedback


def random_log(scenario: OffloadingSettings, seed: int, physics: Physics) -> bytes:
    """A CSV log of random decisions in the slots just before the first."""
    slots, per_device = scenario.warm_start.slots, scenario.warm_start.per_device
    meter, rng = Meter(scenario, seed, "log"), stream(seed, "logged decisions")
    with_sizes = "sizes" in scenario.measurement.report
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    header = ["slot", "device", "target", "power_w", "cpu_hz", "cost" if per_device else "total_cost"]
    writer.writerow(header + (["bits", "cycles"] if with_sizes else []))
    for state in islice(states(scenario, seed, -slots), slots):
        plan = physics.random_plan(state, rng)
        tasks = physics.run(state, plan, state.fading[np.arange(len(plan.target)), plan.target])
        cost = meter.measure(tasks.cost, tasks.delay_s, tasks.energy_j)["cost"]
        columns: list[list] = [
            meter.names(state),
            [physics.space.targets[n] for n in plan.target],
            plan.power_w.tolist(),
            plan.cpu_hz.tolist(),
            (cost if per_device else np.full_like(cost, cost.sum())).tolist(),
            *(meter.sizes(state) if with_sizes else ()),
        ]
        writer.writerows([state.slot + slots, *row] for row in zip(*columns, strict=True))
    return text.getvalue().encode()
