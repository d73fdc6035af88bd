"""The laws of the `heldout-*` scenarios. Do not read or run them while tuning a controller."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from mecbo_sim._offloading._laws import Period
from mecbo_sim._offloading._settings import Amount, Each, Quantity, deal
from mecbo_sim._offloading._task import Law, Tasks
from mecbo_sim._world import Share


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
