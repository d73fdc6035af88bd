"""What the model has learned, in an operator's terms."""

import numpy as np

from mecbo.offloading._space import DecisionArrays
from mecbo.offloading._structured.covariates import Measured
from mecbo.offloading._structured.model import Model
from mecbo.offloading._structured.regimes import REGIMES
from mecbo.typing import Ints, Json

_NORMAL_95 = 1.645


def expected_costs(model: Model, last_target: Ints) -> Json:
    """Each device's cost on each target: for its usual task, at its best setting, with the others where they were."""
    if not model.readings:
        return {}
    design, (zero, unit) = model.design, model.origin
    space = design.space
    features = model.covariates.read(Measured.of(space.context_arrays({})))
    outlook = model.outlook(None, features, None)
    everyone = np.arange(len(space.devices))
    cpu = design.cpu.values[everyone, outlook.by_cpu().argmin(axis=-1)]
    powers = design.power.values[everyone[:, None], outlook.by_power().argmin(axis=-1)]
    report: Json = {name: {} for name in space.devices}
    for n, target in enumerate(space.targets):
        if not (devices := np.flatnonzero(space.permitted[:, n])).size:
            continue
        knob, setting = ("power_w", powers[:, n - 1]) if n else ("cpu_hz", cpu)
        played = DecisionArrays(np.where(space.permitted[:, n], n, -1), setting, setting, True)
        loads = np.count_nonzero(last_target == n) + (last_target[devices] != n)
        fit = model.expect(None, played, features, loads=loads)
        margin = np.exp(_NORMAL_95 * np.minimum(np.sqrt(fit.doubt[0]), 10))
        rows = zero + unit * np.column_stack([fit.cost[0], fit.cost[0] / margin, fit.cost[0] * margin])
        for m, (cost, low, high), value in zip(devices, rows.tolist(), setting[devices].tolist(), strict=True):
            report[space.devices[m]][target] = {"cost": cost, "low": low, "high": high, knob: value}
    return report


def drift(model: Model) -> Json:
    shares: dict[str, float] = {}
    for regime, weight in zip(REGIMES, model.filters.weights.tolist(), strict=True):
        shares[regime.name] = shares.get(regime.name, 0) + weight
    kind = max(shares, key=shares.__getitem__)
    return {"kind": kind, "confidence": min(shares[kind], 1.0)}
