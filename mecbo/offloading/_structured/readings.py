"""One observation as arrays."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mecbo.offloading._space import DecisionArrays
from mecbo.offloading._structured.covariates import Measured
from mecbo.typing import Floats, Json


class Reading(NamedTuple):
    slot: int
    played: DecisionArrays
    measured: Measured
    own: Floats  # (M,), each device's reported figure, or NaN
    rest: float  # the sum over the devices that took part and have no figure of their own, or NaN

    def per_device(self) -> Floats:
        """The reading's figures, with the sum as a mean."""
        reported = ~np.isnan(self.own)
        others = np.count_nonzero((self.played.target >= 0) & ~reported)
        figures = self.own[reported]
        return figures if math.isnan(self.rest) else np.append(figures, self.rest / others)


def save_readings(readings: Sequence[Reading]) -> Json:
    tables = [np.column_stack([*each.played[:3], each.own, *each.measured]) for each in readings]
    return {"sums": [[each.slot, each.rest] for each in readings], "tables": np.array(tables)}


def load_readings(saved: Json) -> list[Reading]:
    return [
        Reading(
            slot,
            DecisionArrays(row[0].astype(int), row[1], row[2], True),
            Measured(row[4:6].T, row[6:].T),
            row[3],
            rest,
        )
        for (slot, rest), row in zip(saved["sums"], (table.T for table in saved["tables"]), strict=True)
    ]
