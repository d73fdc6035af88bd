"""Takes up the state that release 0.2.0 saved: everything that it had learned."""

import numpy as np

from mecbo._bayes.blocks import Belief, Process
from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._space import Space
from mecbo.offloading._structured.filters import LOG_PRIOR
from mecbo.offloading._structured.hyperparameters import Hyperparameters
from mecbo.offloading._structured.model import Model
from mecbo.offloading._structured.prior import TEXTBOOKS, Parameters
from mecbo.typing import Floats, Ints, Json

# Version 1 had five regimes, and the others start from its first. It had 28 shared parameters, then four groups of
# one for each station, then each device's ten, followed by two groups of one for each station.
_REGIMES = [0, 1, 2, 3, 4, 0, 0]
_SHARED, _OWN = 28, 10


def from_version_1(h: Hyperparameters, problem: OffloadingProblem, old: Json, new: Json) -> Json:
    """`new` is a new controller's state, which supplies what version 1 did not have."""
    space, objective, ledger = problem.space, old["objective"], old["ledger"]
    models = {name: _model(h, space, name, model) for name, model in objective["models"].items()}
    models["cost"]["spikes"]["usual"] = (
        float(np.exp(objective["running"][1])) if objective["accounts"] else _usual(models["cost"])
    )
    limits = {budget.id: budget.average for budget in problem.budgets}
    budgets = {
        name: {"multiplier": each["multiplier"], "debt": each["debt"], "count": each["slots"]}
        | {key: each[key] / limits[name] - 1 if each["slots"] else 0.0 for key in ("mean", "recent")}
        for name, each in objective["accounts"].items()
    }
    account = {
        "paid": ledger["baseline_cost"] + ledger["regression"],  # it kept no sum of its own
        "baseline_cost": ledger["baseline_cost"],
        "regression": ledger["regression"],
        "decisions": ledger["slots"],
        "baseline_decisions": ledger["baseline_slots"],
    }
    latest, readings = (models["cost"]["time"] or 0) - 1, models["cost"]["scaler"]["counts"][0]
    was_positive = readings > 0 and models["cost"]["scaler"]["scale"][0] >= 0
    clock: Json = {"slot": max(latest, -1), "tick": max(latest, -1), "gaps": []}  # its ticks were its slots
    return new | {
        "objective": {"models": models, "budgets": budgets, "running": [objective["running"][0], 0.0, was_positive]},
        "timing": new["timing"] | {"clock": clock, "answers": readings if latest >= 0 else 0},
        "changes": old["changes"] | {"open": None},
        "account": account,
        "switching": new["switching"] | {"last_target": old["last_target"]},
        "probes": new["probes"] | {"unused_for": old["unused_for"], "tries": new["probes"]["tries"] + readings},
        "interval": old["interval"],
    }


def _usual(model: Json) -> float:
    """A typical task's cost in the model's unit, from its latest readings."""
    scaler = model["scaler"]
    (zero, unit), costs = scaler["scale"], []
    for (_, rest), devices in zip(scaler["recent"]["sums"], scaler["recent"]["devices"], strict=True):
        costs.append(np.nansum([*devices[:, 3], rest]) / max(np.count_nonzero(devices[:, 0] >= 0), 1))
    return max((float(np.median(costs)) - zero) / unit, 1e-3) if costs else 1.0


def _model(h: Hyperparameters, space: Space, name: str, old: Json) -> Json:
    quantity, (device, target, _) = "cost" if name == "overhead" else name, space.links
    new, filters, survey = Model(h, space, quantity).save(), old["filters"], old["survey"]

    def by_link(values: Floats, local: float) -> Floats:
        """From (M, T − 1) to (L, 1)."""
        return np.column_stack([np.full(len(values), local), values])[device, target, None]

    parameters = Parameters(h, space, TEXTBOOKS[quantity], old["basis"]["signalled"])
    belief = parameters.prior()
    belief.inherit(_belief(filters["belief"]), _sources(parameters, space))
    log_weight = filters["log_weight"][_REGIMES]
    log_weight[5:] += LOG_PRIOR[5:] - LOG_PRIOR[0]
    size, (common, anchor, level) = old["covariates"]["tracks"]
    signal = [np.append(common, np.nan)[:1], by_link(anchor, np.nan), by_link(level, 0)]
    tables = survey["recent"]["tables"]
    recent = {
        "sums": survey["recent"]["sums"],
        "devices": [np.insert(table[:, :6], 4, 0, axis=1) for table in tables],
        "links": [np.insert(by_link(table[:, 6:], np.nan), 1, 0, axis=1) for table in tables],
    }
    return new | {
        "basis": old["basis"] | {"binary": False},
        "by_device": old["by_device"],
        "time": old["slot"],
        "scaler": {
            "scale": survey["origin"],
            "counts": [*survey["counts"][:2], new["scaler"]["counts"][2]],
            "recent": recent,
        },
        "covariates": old["covariates"] | {"tracks": [size, signal]},
        "filters": new["filters"]
        | {"belief": [belief.mean, belief.covariance], "log_weight": log_weight}
        | {"noise": [each[_REGIMES] for each in filters["noise"]]},
    }


def _belief(blocks: list) -> Belief:
    """From means (K, B, p) and covariances (K, B, p, p)."""
    mean, covariance = (np.hstack([each[n].reshape(len(each[n]), -1) for each in blocks])[_REGIMES] for n in range(2))
    sizes = np.concatenate([np.full(*each[0].shape[1:]) for each in blocks])
    belief = Belief(Process(mean, mean, 0 * mean, np.zeros((0, 2), int), mean[:, :0], mean[0]), sizes)
    belief.covariance = covariance
    return belief


def _sources(parameters: Parameters, space: Space) -> Ints:
    stations, (device, target, _) = len(space.stations), space.links
    source, remote = np.full(parameters.size, -1), parameters.remote
    own = _SHARED + 4 * stations + (_OWN + 2 * stations) * np.arange(len(space.devices))
    source[:_SHARED] = np.arange(_SHARED)
    source[parameters.of_station[:, None] + np.arange(4)] = (
        _SHARED + np.arange(4 * stations).reshape(4, -1).T if stations else 0
    )
    source[parameters.of_device[:, None] + np.arange(_OWN)] = own[:, None] + np.arange(_OWN)
    for term in range(2):
        source[parameters.of_link[remote] + term] = (own[device] + _OWN + term * stations + target - 1)[remote]
    return source
