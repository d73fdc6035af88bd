"""Measures the default controller with each of its parts switched off: `python tests/library/ablate.py [--close]`."""

import multiprocessing
import sys
from importlib import import_module

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from mecbo_sim import load_scenario, play

SCENARIOS = ["paper-fig5", "battery", "outage", "commute", "queues", "unlike-devices", "misleading-sizes", "heldout-2"]
SEEDS = range(500, 510)

# The parts whose gain is too small or too rare to show over all scenarios, each with the one that it is meant for.
CLOSE = {
    "The drifting regime": "sweet-spots",
    "Doubt of reported sizes": "misleading-sizes",
    "Second-order variance": "battery",
    "Slope correction": "queues",
    "Second chances": "recovery",
    "Correlation between devices": "commute",
}
CLOSE_SEEDS = range(600, 660)


def scenario(name):
    if name == "recovery":
        return load_scenario(
            "outage", {"stations.outages": [{"station": "s1", "start": 0, "end": 200, "slowdown": 20}]}
        )
    return load_scenario(name)


def part(name):
    return import_module(f"mecbo.offloading._structured.{name}")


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


def costs(contender, ablation, names, seeds):
    ABLATIONS[ablation]()
    with threadpool_limits(1):
        return np.array(
            [[play(scenario(name), contender, seed).figures["cost"].sum() for seed in seeds] for name in names]
        )


def excesses(pool, ablations, names, seeds):
    """Starts the runs, and then yields the excess (scenarios, seeds) in percent without each part in turn."""
    informed = pool.apply_async(costs, ("informed", "Nothing", names, seeds))
    runs = [pool.apply_async(costs, ("structured-tvbo", ablation, names, seeds)) for ablation in ablations]
    return (100 * (run.get() / informed.get() - 1) for run in runs)


def change(excess, whole):
    """In percent of the whole controller's excess, averaged over scenarios and paired by seed."""
    by_seed = 100 * ((excess - whole) / whole.mean(axis=1, keepdims=True)).mean(axis=0)
    return f"{by_seed.mean():+.0f} ± {stats.t.ppf(0.975, len(by_seed) - 1) * stats.sem(by_seed):.0f}"


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def print_header(*titles):
    print_row(*titles)
    print("|---" * len(titles) + "|")


def every_part(pool):
    print_header("Without", *(f"`{name}`" for name in SCENARIOS), "Change (%)")
    results = dict(zip(ABLATIONS, excesses(pool, ABLATIONS, SCENARIOS, SEEDS), strict=True))
    for ablation, excess in results.items():
        print_row(ablation, *(f"{row.mean():.1f}" for row in excess), change(excess, results["Nothing"]))


def close_calls(pool):
    print_header("Part", "Scenario", "With", "Without", "Change (%)")
    results = {ablation: excesses(pool, ["Nothing", ablation], [name], CLOSE_SEEDS) for ablation, name in CLOSE.items()}
    for ablation, (whole, excess) in results.items():
        print_row(
            ablation, f"`{CLOSE[ablation]}`", f"{whole.mean():.1f}", f"{excess.mean():.1f}", change(excess, whole)
        )


if __name__ == "__main__":
    # A new process for each task, since a part is switched off by changing its module.
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=1) as pool:
        (close_calls if "--close" in sys.argv else every_part)(pool)
