"""Chooses knobs and targets that minimise a weighted sum of outlooks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mecbo.offloading._structured.outlook import Outlook, Prices
from mecbo.typing import Floats, Ints, Mask

_MOST_SWEEPS = 8
_LOCAL = -1  # in place of a station's index


class Choice(NamedTuple):
    target: Ints  # (M,), −1 for an idle device
    cpu: Ints  # (M,), an index into the candidates
    power: Ints  # (M, N), the same for each station


def choose(outlooks: Sequence[tuple[Floats, Outlook]], allowed: Mask, active: Mask, discount: Floats) -> Choice:
    """Each outlook comes with its weight per device (M,). `discount` (M, T) multiplies what a target seems to cost."""
    cpu = np.argmin(sum(weight[:, None] * outlook.by_cpu() for weight, outlook in outlooks), axis=-1)
    power = np.argmin(sum(weight[:, None, None] * outlook.by_power() for weight, outlook in outlooks), axis=-1)
    prices = _blend([(weight, outlook.prices(cpu, power)) for weight, outlook in outlooks])
    prices = prices._replace(
        local=prices.local * discount[:, 0],
        radio=prices.radio * discount[:, 1:],
        server=prices.server * discount[:, 1:],
    )
    return Choice(assign(prices, allowed, active), cpu, power)


def _blend(weighted: Sequence[tuple[Floats, Prices]]) -> Prices:
    if len(weighted) == 1:
        return weighted[0][1]
    radios = np.array([weight[:, None] * prices.radio for weight, prices in weighted])
    servers = np.array([weight[:, None] * prices.server for weight, prices in weighted])
    # Each outlook has its own response to load; the blend takes their mean, by their shares of that part.
    radio_share, server_share = (parts.sum(axis=(1, 2)) + 1e-300 for parts in (radios, servers))
    return Prices(
        np.sum([weight * prices.local for weight, prices in weighted], axis=0),
        radios.sum(axis=0),
        servers.sum(axis=0),
        np.average([prices.radio_load for _, prices in weighted], axis=0, weights=radio_share),
        np.average([prices.server_load for _, prices in weighted], axis=0, weights=server_share),
    )


def assign(prices: Prices, allowed: Mask, active: Mask) -> Ints:
    """The targets with the least total that best response finds."""
    search = _Search(prices, allowed, active)
    chosen = search.best_response([_LOCAL] * len(active))
    # Where company makes a station cheaper, it may pay for all to move there though it pays for no one alone.
    if herds := [search.herded(chosen, n) for n, load in enumerate(search.server_load) if load[-2] < load[1]]:
        chosen = min(chosen, search.best_response(min(herds, key=search.total)), key=search.total)
    return np.where(active, np.array(chosen) + 1, -1)


class _Search:
    """Over lists of each device's station. At a few stations, NumPy's cost per call would be most of the work."""

    def __init__(self, prices: Prices, allowed: Mask, active: Mask) -> None:
        self.local, self.radio, self.server, self.radio_load, self.server_load = (each.tolist() for each in prices)
        self.permitted, self.devices = allowed.tolist(), active.nonzero()[0].tolist()

    def herded(self, chosen: list[int], station: int) -> list[int]:
        """With every device that may go there on this station."""
        herd = chosen.copy()
        for m in self.devices:
            if self.permitted[m][station + 1]:
                herd[m] = station
        return herd

    def total(self, chosen: list[int]) -> float:
        total = sum(self.local[m] for m in self.devices if chosen[m] == _LOCAL)
        for crowding, k, radio, server in zip(self.server_load, *self._tally(chosen), strict=True):
            total += radio * self.radio_load[k] + server * crowding[k]
        return float(total)

    def best_response(self, start: list[int]) -> list[int]:
        """Move one device at a time to where it adds least to the total, its effect on the others included."""
        radio_load, stations = self.radio_load, list(enumerate(self.server_load))
        chosen, (count, radio_sum, server_sum) = start.copy(), self._tally(start)
        for _ in range(_MOST_SWEEPS):
            moved = False
            for m in self.devices:
                was, own_radio, own_server, may = chosen[m], self.radio[m], self.server[m], self.permitted[m]
                if was != _LOCAL:
                    count[was] -= 1
                    radio_sum[was] -= own_radio[was]
                    server_sum[was] -= own_server[was]
                best, least = _LOCAL, self.local[m] if may[0] else None
                for n, crowding in stations:
                    if may[n + 1]:
                        k = count[n]
                        added = (
                            own_radio[n] * radio_load[k + 1]
                            + own_server[n] * crowding[k + 1]
                            + radio_sum[n] * (radio_load[k + 1] - radio_load[k])
                            + server_sum[n] * (crowding[k + 1] - crowding[k])
                        )
                        if least is None or added < least:
                            best, least = n, added
                if best != _LOCAL:
                    count[best] += 1
                    radio_sum[best] += own_radio[best]
                    server_sum[best] += own_server[best]
                chosen[m] = best
                moved |= best != was
            if not moved:
                break
        return chosen

    def _tally(self, chosen: list[int]) -> tuple[list[int], list[float], list[float]]:
        """For each station: its tasks, and the sums of their radio and server prices."""
        stations = len(self.server_load)
        count, radio_sum, server_sum = [0] * stations, [0.0] * stations, [0.0] * stations
        for m, n in enumerate(chosen):
            if n != _LOCAL:
                count[n] += 1
                radio_sum[n] += self.radio[m][n]
                server_sum[n] += self.server[m][n]
        return count, radio_sum, server_sum
