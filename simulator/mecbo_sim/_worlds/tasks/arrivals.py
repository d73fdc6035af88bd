"""The tasks of a seed, with all their luck, drawn before anything is decided."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mecbo.typing import Floats
from mecbo_sim._worlds.base import stream
from mecbo_sim._worlds.tasks.events import Job
from mecbo_sim._worlds.tasks.settings import Noise, Target, Workload

_BLOCK = 512
_BURST_SHARE = 0.2


class Task(NamedTuple):
    time_s: float
    device: int
    task_class: int
    size: float
    work: float
    work_noise: float
    network_noise: float
    accuracy_noise: float
    luck: float
    """Uniform on [0, 1). A fault that strikes a share of the tasks strikes those below it."""


def tasks(workload: Workload, noise: Noise, seed: int) -> Iterator[Task]:
    rng = stream(seed, "tasks")
    calm = workload.rate_per_s / (1 + _BURST_SHARE * (workload.burst - 1))
    spells = [(calm, workload.burst_s * (1 / _BURST_SHARE - 1)), (calm * workload.burst, workload.burst_s)]
    times = _modulated_poisson(spells[: 1 + (workload.burst > 1)], stream(seed, "arrivals"))
    while True:
        size = unit_lognormal(workload.size_spread, rng, _BLOCK)
        columns = [
            rng.integers(workload.devices, size=_BLOCK),
            rng.integers(workload.classes, size=_BLOCK),
            size,
            size**workload.work_by_size * unit_lognormal(workload.work_spread, rng, _BLOCK),
            _work_noise(noise, rng),
            unit_lognormal(noise.network_spread, rng, _BLOCK),
            rng.normal(0, noise.accuracy_spread, _BLOCK),
            rng.random(_BLOCK),
        ]
        for row in zip(*(column.tolist() for column in columns), strict=True):
            yield Task(next(times), *row)


def jobs_of_others(target: Target, noise: Noise, timeout_s: float, seed: int) -> Iterator[tuple[float, Job]]:
    """Each with the time of its arrival."""
    if others := target.others:
        rng = stream(seed, f"others on {target.id}")
        spells = [(0.0, others.off_s), (others.load * target.workers / target.work_s, others.on_s)]
        times = _modulated_poisson(spells, rng)
        while True:
            for factor, time_s in zip(_work_noise(noise, rng).tolist(), times, strict=False):
                yield time_s, Job(target.work_s * factor, time_s + timeout_s)


def unit_lognormal(spread: float, rng: np.random.Generator, shape: int | tuple[int, ...]) -> Floats:
    return rng.lognormal(-(spread**2) / 2, spread, shape)


def _work_noise(noise: Noise, rng: np.random.Generator) -> Floats:
    if noise.law == "gamma":
        return rng.gamma(noise.spread**-2, noise.spread**2, _BLOCK)
    if noise.law == "pareto":  # its logarithm is exponential, with the spread as its deviation
        spread = min(noise.spread, 0.6)  # nearer 1, the mean rests on draws that no run meets
        return (1 - spread) * np.exp(rng.exponential(spread, _BLOCK))
    return unit_lognormal(noise.spread, rng, _BLOCK)


def _modulated_poisson(spells: list[tuple[float, float]], rng: np.random.Generator) -> Iterator[float]:
    """Arrival times, where spells of (rate, mean length) take turns. A lone spell lasts for ever."""
    now = 0.0
    while True:
        for rate_per_s, mean_s in spells:
            end = now + rng.exponential(mean_s) if len(spells) > 1 else np.inf
            while rate_per_s and (now := now + rng.exponential(1 / rate_per_s)) < end:
                yield now
            now = end
