"""Tasks as they pass through the cost model, and the laws by which real networks depart from the paper's."""

from dataclasses import dataclass, field
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from mecbo.typing import Floats, Ints, Mask
from mecbo.validation import Schema
from mecbo_sim._worlds.base import MAX_SLOTS, Share
from mecbo_sim._worlds.offloading.tables import Amount, Each, Period, Quantity, SlotNumber, Spread, deal


@dataclass(slots=True)
class Tasks:
    """Arrays that broadcast against each other, so one formula scores a slot, a fading grid or a whole search."""

    slot: int
    device: Ints
    target: Ints  # 0 is local, n is station n
    remote: Mask
    power_w: Floats
    cpu_hz: Floats
    bits: Floats
    cycles: Floats
    gain: Floats  # fading included
    noise_w: Floats | float
    bandwidth_hz: Floats | float
    server_hz: Floats
    sharing: Floats  # tasks on the same station, this one included
    work: Floats  # their cycles
    others_w: Floats | float  # mean power that the station hears from every other sender

    snr: Floats = field(init=False)
    upload_s: Floats = field(init=False)
    server_s: Floats = field(init=False)
    local_s: Floats = field(init=False)
    radio_j: Floats = field(init=False)
    local_j: Floats = field(init=False)

    delay_s: Floats = field(init=False)
    energy_j: Floats = field(init=False)
    cost: Floats = field(init=False)
    risk: Floats | None = None  # of being lost, which `cost` then includes
    kept_cost: Floats = field(init=False)  # if it is not lost


class Law(Schema):
    """One departure from the paper's model. Laws apply in the order listed, and have no memory of past decisions.

    A hook assigns new arrays to the fields; it never writes into them, since they are shared.
    """

    kind: str
    couples_powers: ClassVar[bool] = False
    """Whether the law reads `others_w`."""

    def on_inputs(self, tasks: Tasks) -> None:
        """Change what the formulas start from."""

    def on_parts(self, tasks: Tasks) -> None:
        """Change the times and energies, before they are summed."""

    def on_cost(self, tasks: Tasks) -> None:
        """Change the cost, once delay and energy are known."""


class SharedSpectrum(Law):
    """A station's band is split equally among its senders."""

    kind: Literal["shared-spectrum"]

    def on_inputs(self, tasks: Tasks) -> None:
        tasks.bandwidth_hz = tasks.bandwidth_hz / tasks.sharing


class Interference(Law):
    """The share `leakage` of every other sender's mean received power adds to the noise."""

    kind: Literal["interference"]
    leakage: Share = 0.1
    couples_powers: ClassVar[bool] = True

    def on_inputs(self, tasks: Tasks) -> None:
        tasks.noise_w = tasks.noise_w + self.leakage * tasks.others_w


class Queue(Law):
    """A server is an M/M/1 queue in steady state: a task takes `1 / (1 − load)` times its service time.

    The load is `background` plus the offloaded work over what the server does in `slot_s`.
    Past 0.95 the curve goes on along its tangent.
    """

    kind: Literal["queue"]
    slot_s: Quantity = 1.0
    background: Each[Share] = [0.0]

    def on_parts(self, tasks: Tasks) -> None:
        load = deal(self.background, tasks.target - 1) + tasks.work / (tasks.server_hz * self.slot_s)
        slack = 1 - np.minimum(load, 0.95)
        tasks.server_s = tasks.cycles / tasks.server_hz * (1 / slack + np.maximum(load - 0.95, 0) / slack**2)


class Deadline(Law):
    """A task that takes longer than `limit_s` costs `penalty` more."""

    kind: Literal["deadline"]
    limit_s: Each[Quantity]
    penalty: Amount

    def on_cost(self, tasks: Tasks) -> None:
        tasks.cost = tasks.cost + self.penalty * (tasks.delay_s > deal(self.limit_s, tasks.device))


class Tariff(Law):
    """Each station charges `per_task`. The stations take turns, `period` slots each, to charge `peak` times that."""

    kind: Literal["tariff"]
    per_task: Each[Amount]
    peak: Amount = 1.0
    period: Period = 100

    def on_cost(self, tasks: Tasks) -> None:
        prices = list(self.per_task)
        prices[tasks.slot // self.period % len(prices)] *= self.peak
        tasks.cost = tasks.cost + tasks.remote * deal(prices, tasks.target - 1)


class Thermal(Law):
    """A CPU asked for more than `sustained_hz` overheats, and runs `(f / sustained_hz) ** severity` times slower."""

    kind: Literal["thermal"]
    sustained_hz: Each[Quantity]
    severity: Annotated[float, Field(ge=0, le=4)] = 2.0

    def on_parts(self, tasks: Tasks) -> None:
        overdrive = np.maximum(tasks.cpu_hz / deal(self.sustained_hz, tasks.device), 1)
        tasks.local_s = tasks.local_s * overdrive**self.severity


class SweetSpot(Law):
    """Away from a device's own best power or frequency, its cost is up to `1 + depth` times higher.

    The dip is a bell of deviation `width` in the logarithm of the knob in use. With a `swing`, that logarithm's best
    value moves as a sine of that amplitude, once round in `period` slots.
    """

    kind: Literal["sweet-spot"]
    power_w: Each[Quantity]
    cpu_hz: Each[Quantity]
    depth: Amount = 1.0
    width: Quantity = 0.5
    swing: Spread = 0.0
    period: Period = 200

    def on_cost(self, tasks: Tasks) -> None:
        power, cpu = tasks.power_w / deal(self.power_w, tasks.device), tasks.cpu_hz / deal(self.cpu_hz, tasks.device)
        moved = self.swing * np.sin(2 * np.pi * tasks.slot / self.period)
        distance = (np.log(np.where(tasks.remote, power, cpu)) - moved) / self.width
        tasks.cost = tasks.cost * (1 + self.depth * (1 - np.exp(-(distance**2) / 2)))


class Modem(Law):
    """The rate falls to a whole number of steps of `step` bit/s/Hz, and is at most `top`.

    While it sends, the radio draws `circuit_w` plus the transmit power over the amplifier's `efficiency`.
    """

    kind: Literal["modem"]
    step: Quantity = 1.0
    top: Quantity = 4.0
    circuit_w: Amount = 0.1
    efficiency: Annotated[float, Field(ge=0.001, le=1)] = 0.4

    def on_parts(self, tasks: Tasks) -> None:
        capacity = np.log1p(tasks.snr) / np.log(2)
        # Under the lowest step, repetition coding gets half of the capacity.
        rate = np.where(capacity < self.step, capacity / 2, capacity // self.step * self.step)
        tasks.upload_s = tasks.bits / (tasks.bandwidth_hz * np.minimum(rate, self.top))
        tasks.radio_j = (self.circuit_w + tasks.power_w / self.efficiency) * tasks.upload_s


class Batching(Law):
    """An accelerator runs its tasks as one batch, and they split its `rent`: company makes a station cheaper.

    A batch of n takes `n ** growth` times as long as one task.
    """

    kind: Literal["batching"]
    rent: Each[Amount]
    growth: Share = 0.3

    def on_parts(self, tasks: Tasks) -> None:
        tasks.server_s = tasks.work / tasks.server_hz * tasks.sharing ** (self.growth - 1)

    def on_cost(self, tasks: Tasks) -> None:
        tasks.cost = tasks.cost + tasks.remote * deal(self.rent, tasks.target - 1) / tasks.sharing


class Placement(Law):
    """One of the first `hosts` stations holds a device's service; any other forwards the task, in `detour_s`.

    Each service moves on to the next host every `period` slots, the devices at different times.
    """

    kind: Literal["placement"]
    hosts: Annotated[int, Field(ge=1, le=256)]
    detour_s: Amount
    period: Period = 300

    def on_parts(self, tasks: Tasks) -> None:
        moves = (tasks.slot + tasks.device * (self.period // 5)) // self.period
        host = 1 + (tasks.device + moves) % self.hosts
        tasks.server_s = tasks.server_s + self.detour_s * (tasks.target != host)


class Annoyance(Law):
    """The cost is what users feel: an S-curve of delay that is half way at `patience_s`, and the root of energy."""

    kind: Literal["annoyance"]
    patience_s: Each[Quantity]
    per_root_joule: Amount = 0.5

    def on_cost(self, tasks: Tasks) -> None:
        lateness = np.minimum(tasks.delay_s / deal(self.patience_s, tasks.device), 1e6) ** 4
        tasks.cost = lateness / (1 + lateness) + self.per_root_joule * np.sqrt(tasks.energy_j)


class Throughput(Law):
    """The cost is minus the megabits that a task moves in a second, plus `per_watt` for the power that it draws."""

    kind: Literal["throughput"]
    per_watt: Amount = 0.0

    def on_cost(self, tasks: Tasks) -> None:
        tasks.cost = (self.per_watt * tasks.energy_j - tasks.bits / 1e6) / tasks.delay_s


class Loss(Law):
    """From slot `start` to `end`, each station loses tasks with its `chance`, and a lost task costs `penalty`.

    The controller is `told` of it as that `cost`, as the device's `failed`, or by a slot closed with `nothing`.
    It must be the last law.
    """

    kind: Literal["loss"]
    chance: Each[Share]
    penalty: Amount
    start: SlotNumber = 0
    end: SlotNumber = MAX_SLOTS
    told: Literal["cost", "failed", "nothing"] = "cost"

    def on_cost(self, tasks: Tasks) -> None:
        tasks.risk = tasks.remote * deal(self.chance, tasks.target - 1) * (self.start <= tasks.slot < self.end)
        tasks.kept_cost, tasks.cost = tasks.cost, tasks.cost + tasks.risk * (self.penalty - tasks.cost)
