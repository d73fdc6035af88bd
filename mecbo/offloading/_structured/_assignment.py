"""Chooses knobs and targets that minimise a weighted sum of outlooks."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mecbo._records import Floats, Ints, Mask
from mecbo.offloading._structured._outlook import Outlook, Prices

_MOST_SWEEPS = 8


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
    total = partial(_total, prices)
    target = _best_response(prices, allowed, active, np.full(len(active), -1))
    # Where company makes a station cheaper, it may pay for all to move there though it pays for no one alone.
    pooling = np.flatnonzero(prices.server_load[:, -2] < prices.server_load[:, 1]) + 1
    if not pooling.size:
        return target
    herd = min((np.where(allowed[:, n] & active, n, target) for n in pooling), key=total)
    return min(target, _best_response(prices, allowed, active, herd), key=total)


def _total(prices: Prices, target: Ints) -> float:
    m = np.flatnonzero(target > 0)
    n = target[m] - 1
    k = np.bincount(n)[n]
    offloaded = prices.radio[m, n] @ prices.radio_load[k] + prices.server[m, n] @ prices.server_load[n, k]
    return float(prices.local[target == 0].sum() + offloaded)


def _best_response(prices: Prices, allowed: Mask, active: Mask, start: Ints) -> Ints:
    """Move one device at a time to where it adds least to the total, its effect on the others included."""
    # Plain floats: at a few stations per device, NumPy's cost per call would be most of the work.
    local, radio, server, radio_load, server_load = (each.tolist() for each in prices)
    permitted, devices = allowed.tolist(), np.flatnonzero(active).tolist()
    stations = range(allowed.shape[1] - 1)
    chosen = [max(target - 1, -1) for target in start.tolist()]  # a station's index, or −1 for none
    count, radio_sum, server_sum = [0] * len(stations), [0.0] * len(stations), [0.0] * len(stations)
    for m, n in enumerate(chosen):
        if n >= 0:
            count[n] += 1
            radio_sum[n] += radio[m][n]
            server_sum[n] += server[m][n]
    for _ in range(_MOST_SWEEPS):
        moved = False
        for m in devices:
            was, own_radio, own_server, may = chosen[m], radio[m], server[m], permitted[m]
            if was >= 0:
                count[was] -= 1
                radio_sum[was] -= own_radio[was]
                server_sum[was] -= own_server[was]
            best, least = -1, local[m] if may[0] else None
            for n in stations:
                if may[n + 1]:
                    k, crowding = count[n], server_load[n]
                    added = (
                        own_radio[n] * radio_load[k + 1]
                        + own_server[n] * crowding[k + 1]
                        + radio_sum[n] * (radio_load[k + 1] - radio_load[k])
                        + server_sum[n] * (crowding[k + 1] - crowding[k])
                    )
                    if least is None or added < least:
                        best, least = n, added
            if best >= 0:
                count[best] += 1
                radio_sum[best] += own_radio[best]
                server_sum[best] += own_server[best]
            chosen[m] = best
            moved |= best != was
        if not moved:
            break
    return np.where(active, np.array(chosen) + 1, -1)
