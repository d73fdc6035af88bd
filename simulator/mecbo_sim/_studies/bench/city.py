"""A whole city: each user may run locally or on its four nearest sites, which have a capacity, and moving costs."""

import time

import numpy as np
from scipy.optimize import linear_sum_assignment

from mecbo import Learner
from mecbo.typing import Floats, Ints
from mecbo_sim._runs.summary import Table, format_estimate, mean
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.base import stream
from mecbo_sim._worlds.data import read_positions
from mecbo_sim._worlds.offloading.radio import ground_distances, urban_gain

USERS, SITES, NEAREST, CAPACITY = 816, 125, 4, 12
SLOTS, SETTLED = 80, 60
SWITCH_COST = 0.05  # of a typical task's cost
NOISE = 0.1


def run(study: Study) -> None:
    files, slots = study.data("sites", "users"), study.slots(SLOTS)
    if not files:
        study.text("Positions are generated, not real. Give --sites FILE --users FILE to use real ones.")
    runs = np.array([play_city(_distances(files, seed), seed, slots) for seed in study.seeds(quick=1, full=3)])
    late = runs[:, min(SETTLED, slots - 1) :].mean(axis=1)
    figures = "Cost above the optimum (%)", "Devices that move in a slot (%)", "Time for a slot (ms)"
    rows = [[figure, format_estimate(values, 1)] for figure, values in zip(figures, late.T, strict=True)]
    study.table("city", Table(["Figure", "Default"], rows, f"From slot {SETTLED} on. Time is the processor's."))
    for figure, values, most in zip(figures, late.T, (5, 3, 150), strict=True):
        study.target("city", figure, mean(values), "", at_most=most)


def play_city(distances: Floats, seed: int, slots: int) -> Floats:
    """For each slot: the excess and the share of devices that moved, in percent, and the milliseconds taken."""
    rng, everyone = stream(seed, "city"), np.arange(len(distances))
    costs = _costs(distances, rng)
    best, targets = _optimum(costs), ["local", *(f"s{n}" for n in range(distances.shape[1]))]
    devices = [{"id": f"d{m}", "targets": [targets[n] for n in np.flatnonzero(costs[m] < np.inf)]} for m in everyone]
    problem = {"kind": "offloading", "stations": targets[1:], "devices": devices}
    limits = {"capacity": dict.fromkeys(targets[1:], CAPACITY), "switch_cost": SWITCH_COST * best / len(devices)}
    learner, column = Learner(problem | limits, seed=seed), {name: n for n, name in enumerate(targets)}
    figures, last = [], np.zeros(len(devices))
    for _ in range(slots):
        noise, began = np.exp(rng.normal(-(NOISE**2) / 2, NOISE, len(devices))), time.process_time()
        answer = learner.suggest()
        target = np.array([column[action["target"]] for action in answer.decision.values()])
        paid = costs[everyone, target]
        told = {name: {"cost": cost} for name, cost in zip(answer.decision, (paid * noise).tolist(), strict=True)}
        learner.observe(answer, cost=float(paid @ noise), devices=told)
        figures.append(
            [100 * (paid.sum() / best - 1), 100 * np.mean(target != last), 1e3 * (time.process_time() - began)]
        )
        last = target
    return np.array(figures)


def _distances(files: dict, seed: int) -> Floats:
    """(users, sites), in metres."""
    if files:
        return ground_distances(*(read_positions(files[f"data.{each}"]).degrees for each in ("users", "sites")))
    users, sites = (stream(seed, f"{count} places").normal(0, 450, (count, 2)) for count in (USERS, SITES))
    return np.linalg.norm(users[:, None] - sites, axis=-1)


def _costs(distances: Floats, rng: np.random.Generator) -> Floats:
    """Mean delays, (users, 1 + sites): an upload under shadowing, and a server's time. Infinite if not permitted."""
    snr = 0.2 / 1e-12 * urban_gain(distances) * 10 ** (rng.normal(0, 0.8, distances.shape))
    remote = 1 / np.log2(1 + snr) + rng.uniform(0.05, 0.2, distances.shape[1])
    remote[distances.argsort(axis=1).argsort(axis=1) >= NEAREST] = np.inf
    return np.column_stack([rng.uniform(0.5, 1.0, len(distances)), remote])


def _optimum(costs: Floats) -> float:
    seats: Ints = np.repeat(np.arange(costs.shape[1]), [len(costs), *[CAPACITY] * (costs.shape[1] - 1)])
    return float(costs[:, seats][linear_sum_assignment(costs[:, seats])].sum())
