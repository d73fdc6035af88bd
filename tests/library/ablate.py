"""Measures the default controller with each of its parts switched off: `python tests/library/ablate.py [SEEDS]`."""

import multiprocessing
import sys
from functools import cache
from importlib import import_module

import numpy as np
from threadpoolctl import threadpool_limits

from mecbo_sim import load_scenario, play

SCENARIOS = ["paper-fig5", "battery", "outage", "commute", "queues", "sweet-spots"]
FIRST_SEED = 500


def part(name):
    return import_module(f"mecbo.offloading._structured._{name}")


def keep_regimes(keep):
    part("regimes").REGIMES = tuple(filter(keep, part("regimes").REGIMES))


def gaussian_noise():
    part("likelihood")._SHARES = np.array([[1.0, 0, 0]] * 2) / np.sqrt(2 * np.pi)
    part("likelihood")._WILD = part("jumps")._FADE_DEPTH = 1e-200


def first_order_update():
    part("parts").Linearised.curvature_noise = lambda fit: 0 * fit.noise
    part("parts").Linearised.secant = lambda fit, step: np.ones_like(step)


def no_caution():
    outlook = part("outlook")
    outlook._FOR_POWER = outlook._FOR_TARGET = outlook._Caution(0, 0, 1)
    outlook.Outlook._markup = lambda *_: 1.0


ABLATIONS = {
    "Nothing": lambda: None,
    "Exploration (the best guess each slot)": lambda: setattr(part("model"), "_TEMPERATURE", 0),
    "The moving and volatile regimes": lambda: keep_regimes(lambda each: each.name in ("steady", "drifting")),
    "The steady regimes": lambda: keep_regimes(lambda each: each.name != "steady"),
    "The regimes with unlike devices": lambda: keep_regimes(lambda each: not each.unlike),
    "Heavy tails": gaussian_noise,
    "Abrupt changes": lambda: setattr(part("jumps").Suspicions, "explain", lambda *_: None),
    "Second-order corrections": first_order_update,
    "Caution": no_caution,
    "Second chances": lambda: setattr(part("probes"), "_NEGLECTED_AFTER", np.inf),
    "Correlation between devices": lambda: setattr(part("beliefs"), "MOST_EXACT", 0),
}


@cache
def informed(name, seed):
    return play(load_scenario(name), "informed", seed).figures["cost"].sum()


def costs(ablation, seeds):
    ABLATIONS[ablation]()
    with threadpool_limits(1):
        runs = [[play(load_scenario(name), "structured-tvbo", seed) for seed in seeds] for name in SCENARIOS]
    return np.array([[run.figures["cost"].sum() for run in row] for row in runs])


if __name__ == "__main__":
    seeds = range(FIRST_SEED, FIRST_SEED + int(sys.argv[1] if len(sys.argv) > 1 else 6))
    print("| Without |", " | ".join(f"`{name}`" for name in SCENARIOS), "|\n" + "|---" * (len(SCENARIOS) + 1) + "|")
    # A new process for each, since a part is switched off by changing its module.
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=1) as pool:
        results = {ablation: pool.apply_async(costs, (ablation, seeds)) for ablation in ABLATIONS}
        reference = np.array([[informed(name, seed) for seed in seeds] for name in SCENARIOS])
        for ablation, result in results.items():
            excess = 100 * (result.get() / reference - 1)
            print(
                f"| {ablation} |", " | ".join(f"{row.mean():.1f} ({row.max():.0f})" for row in excess), "|", flush=True
            )
