"""One observation as arrays."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mecbo.offloading._space import DecisionArrays
from mecbo.offloading._structured.covariates import Measured
from mecbo.typing import Floats, Json, Mask


class Reading(NamedTuple):
    time: int  # in slots of the usual length
    played: DecisionArrays
    measured: Measured
    own: Floats  # (M,), each device's reported figure, or NaN
    rest: float  # the sum over the devices that took part and have no figure of their own, or NaN
    lost: Mask  # (M,): a lost task was load on its target, but has no figure and no part in the sum

    def per_device(self) -> Floats:
        """The reading's figures, with the sum as a mean."""
        reported = ~np.isnan(self.own)
        others = np.count_nonzero((self.played.target >= 0) & ~reported & ~self.lost)
        figures = self.own[reported]
        return figures if math.isnan(self.rest) else np.append(figures, self.rest / others)


def save_readings(readings: Sequence[Reading]) -> Json:
    return {
        "sums": [[each.time, each.rest] for each in readings],
        "devices": np.array(
            [np.column_stack([*each.played[:3], each.own, each.lost, each.measured.size]) for each in readings]
        ),
        "links": np.array([np.column_stack(each.measured[1:]) for each in readings]),
    }


def load_readings(saved: Json) -> list[Reading]:
    return [
        Reading(
            time,
            DecisionArrays(devices[:, 0].astype(int), devices[:, 1], devices[:, 2], True),
            Measured(devices[:, 5:], links[:, :1], links[:, 1]),
            devices[:, 3],
            rest,
            devices[:, 4] > 0,
        )
        for (time, rest), devices, links in zip(saved["sums"], saved["devices"], saved["links"], strict=True)
    ]
