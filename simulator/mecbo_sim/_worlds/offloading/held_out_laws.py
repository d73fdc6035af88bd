"""The laws of the scenarios with `held_out = true`. Do not read or run them while tuning a controller."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from mecbo.typing import Floats
from mecbo_sim._worlds.base import Share
from mecbo_sim._worlds.offloading.laws import Law, Tasks
from mecbo_sim._worlds.offloading.tables import Amount, Each, Period, Quantity, deal


class Retries(Law):
    """A sensor radio sends at a fixed rate, up to `attempts` times. A task that never arrives costs `per_loss`.

    The odds of decoding a frame are the square of the SNR over `threshold_db`, and each other sender at the station
    destroys it with the chance `collision`. Times, energies and losses are means over those chances.
    """

    kind: Literal["retries"]
    rate_bps: Quantity
    threshold_db: Annotated[float, Field(ge=-50, le=50)]
    collision: Share
    attempts: Annotated[int, Field(ge=1, le=16)]
    backoff_s: Amount
    circuit_w: Amount
    per_loss: Amount

    def on_parts(self, tasks: Tasks) -> None:
        failure, airtime_s = self._failure(tasks), tasks.bits / self.rate_bps
        tries = np.ones_like(failure)
        for _ in range(self.attempts - 1):
            tries = 1 + failure * tries
        tasks.upload_s = tries * (airtime_s + self.backoff_s)
        tasks.radio_j = tries * (airtime_s * (tasks.power_w + self.circuit_w))

    def on_cost(self, tasks: Tasks) -> None:
        tasks.cost = tasks.cost + tasks.remote * self.per_loss * self._failure(tasks) ** self.attempts

    def _failure(self, tasks: Tasks) -> Floats:
        odds = (tasks.snr / 10 ** (self.threshold_db / 10)) ** 2
        return 1 - (1 - self.collision) ** (tasks.sharing - 1) * odds / (1 + odds)


class Connection(Law):
    """Each task opens a connection: `handshakes` round trips, then one for each doubling of the window in slow start.

    The modem draws `awake_w` until the answer is back, and for `tail_s` after that. Small tasks are not worth it.
    """

    kind: Literal["connection"]
    round_trip_s: Each[Amount]
    handshakes: Amount
    window_bits: Quantity
    awake_w: Amount
    tail_s: Amount

    def on_parts(self, tasks: Tasks) -> None:
        trips = self.handshakes + np.ceil(np.log2(1 + tasks.bits / self.window_bits))
        tasks.upload_s = tasks.upload_s + trips * deal(self.round_trip_s, tasks.target - 1)
        tasks.radio_j = tasks.radio_j + self.awake_w * (tasks.upload_s + (tasks.server_s + self.tail_s))


class Solar(Law):
    """Energy is what the battery gives: the draw, with `base_w` for the board, beyond what a panel supplies.

    A panel gives `panel_w` in slot `noon` of each `day`, falls off as a cosine, and gives nothing for half of the day.
    """

    kind: Literal["solar"]
    panel_w: Each[Amount]
    noon: Each[Amount]
    day: Period
    base_w: Amount

    def on_parts(self, tasks: Tasks) -> None:
        sun = np.maximum(np.cos(2 * np.pi * (tasks.slot - deal(self.noon, tasks.device)) / self.day), 0)
        spare_w = sun * deal(self.panel_w, tasks.device) - self.base_w
        tasks.local_j = np.maximum(tasks.local_j - spare_w * tasks.local_s, 0)
        waiting_j = np.maximum(-spare_w, 0) * tasks.server_s
        tasks.radio_j = np.maximum(tasks.radio_j - spare_w * tasks.upload_s, 0) + waiting_j


class Spillover(Law):
    """A station has `workers`, each as fast as its server. What they cannot take is passed on to a cloud.

    Every task there has the same share passed on, which crosses a backhaul and is billed by the bit.
    """

    kind: Literal["spillover"]
    workers: Each[Quantity]
    backhaul_bps: Each[Quantity]
    cloud_s: Amount
    per_bit: Each[Amount]

    def on_parts(self, tasks: Tasks) -> None:
        spilled = self._spilled(tasks)
        in_the_cloud_s = self.cloud_s + tasks.bits / deal(self.backhaul_bps, tasks.target - 1)
        tasks.server_s = (1 - spilled) * tasks.cycles / tasks.server_hz + spilled * in_the_cloud_s

    def on_cost(self, tasks: Tasks) -> None:
        bill = self._spilled(tasks) * tasks.bits * deal(self.per_bit, tasks.target - 1)
        tasks.cost = tasks.cost + tasks.remote * bill

    def _spilled(self, tasks: Tasks) -> Floats:
        return np.maximum(1 - deal(self.workers, tasks.target - 1) / tasks.sharing, 0)
