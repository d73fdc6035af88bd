"""Measures the default controller with each of its parts switched off: `python tests/library/ablate.py [SEEDS]`."""

import multiprocessing
import sys
from importlib import import_module

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from mecbo_sim import load_scenario, play

SCENARIOS = ["paper-fig5", "battery", "outage", "commute", "queues", "unlike-devices", "misleading-sizes", "heldout-2"]
FIRST_SEED = 500


def part(name):
    return import_module(f"mecbo.offloading._structured._{name}")


def keep_regimes(keep):
    part("regimes").REGIMES = tuple(filter(keep, part("regimes").REGIMES))


def gaussian_noise():
    part("likelihood")._SHARES = np.array([[1.0, 0, 0]] * 2) / np.sqrt(2 * np.pi)
    part("likelihood")._WILD = part("jumps")._FADE_DEPTH = 1e-200


def no_caution():
    outlook = part("outlook")
    outlook._FOR_POWER = outlook._FOR_TARGET = outlook._Caution(0, 0, 1)
    outlook.Outlook._markup = lambda *_: 1.0


ABLATIONS = {
    "Nothing": lambda: None,
    "Exploration (the best guess each slot)": lambda: setattr(part("model"), "_TEMPERATURE", 0),
    "The moving and volatile regimes": lambda: keep_regimes(lambda each: each.name in ("steady", "drifting")),
    "The textbook steady regime": lambda: keep_regimes(lambda each: each.name != "steady" or each.load_slope < 0),
    "The pooling steady regime": lambda: keep_regimes(lambda each: each.load_slope > 0),
    "The drifting regime": lambda: keep_regimes(lambda each: each.name != "drifting"),
    "Doubt of reported sizes": lambda: setattr(part("prior"), "_SIZE_DISTRUST", 0.0),
    "Heavy tails": gaussian_noise,
    "Abrupt changes": lambda: setattr(part("jumps").Suspicions, "explain", lambda *_: None),
    "Second-order variance": lambda: setattr(part("parts").Linearised, "curvature_noise", lambda fit: 0 * fit.noise),
    "Slope correction": lambda: setattr(part("parts").Linearised, "secant", lambda fit, step: np.ones_like(step)),
    "Caution": no_caution,
    "Second chances": lambda: setattr(part("probes"), "_NEGLECTED_AFTER", np.inf),
    "Correlation between devices": lambda: setattr(part("beliefs"), "MOST_EXACT", 0),
}


def informed(name, seed):
    return play(load_scenario(name), "informed", seed).figures["cost"].sum()


def costs(ablation, seeds):
    ABLATIONS[ablation]()
    with threadpool_limits(1):
        runs = [[play(load_scenario(name), "structured-tvbo", seed) for seed in seeds] for name in SCENARIOS]
    return np.array([[run.figures["cost"].sum() for run in row] for row in runs])


def overall(excess, whole):
    """The change in excess, in percent of the whole controller's, averaged over scenarios and paired by seed."""
    change = 100 * ((excess - whole) / whole.mean(axis=1, keepdims=True)).mean(axis=0)
    return f"{change.mean():+.0f} ± {stats.t.ppf(0.975, len(change) - 1) * stats.sem(change):.0f}"


if __name__ == "__main__":
    seeds = range(FIRST_SEED, FIRST_SEED + int(sys.argv[1] if len(sys.argv) > 1 else 12))
    headings = ["Without", *(f"`{name}`" for name in SCENARIOS), "Change (%)"]
    print("|", " | ".join(headings), "|\n" + "|---" * len(headings) + "|")
    # A new process for each, since a part is switched off by changing its module.
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=1) as pool:
        results = {ablation: pool.apply_async(costs, (ablation, seeds)) for ablation in ABLATIONS}
        reference = np.array([[informed(name, seed) for seed in seeds] for name in SCENARIOS])
        whole = 100 * (results["Nothing"].get() / reference - 1)
        for ablation, result in results.items():
            excess = 100 * (result.get() / reference - 1)
            cells = [f"{row.mean():.1f}" for row in excess]
            print(f"| {ablation} |", " | ".join(cells), f"| {overall(excess, whole)} |", flush=True)
