"""What every contender of a scenario faces: the workers, the faults and the stream of requests."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from mecbo.typing import Floats, Ints
from mecbo_sim._studies.testbed.frames import FULL, Frame, draw_frames

ATTEMPTS = 3
CONNECT_TIMEOUT_S = 0.5
ANSWER_TIMEOUT_S = 4.0
LOST_AFTER_S = 14.0
"""Every attempt fits in it. A lost request counts as this delay."""

LINK_MBIT = 50.0
NARROW_MBIT = 1.0
SLOWDOWN = 4.0
TASK_S = 0.08
LOAD = 0.5
RESOLUTIONS = (50, 70, FULL)

_PIXELS = 320 * 240
# Slots, and a task's time as a multiple of the fastest worker's.
UNLIKE = {"fast": (1, 1.0), "medium": (1, 1.5), "dual": (2, 2.0), "slow": (1, 4.0)}
ALIKE = dict.fromkeys("abcd", (1, 1.5))

FaultKind = Literal["slowed", "killed", "frozen", "narrowed"]
FAULTS: tuple[FaultKind, ...] = ("slowed", "killed", "frozen", "narrowed")
# As shares of the run.
_FAULT_STARTS, _FAULT_LASTS = (0.12, 0.34, 0.56, 0.78), 0.14


class WorkerPlan(NamedTuple):
    name: str
    slots: int
    task_s: float
    """The mean time that a frame is meant to take."""


class Fault(NamedTuple):
    kind: FaultKind
    worker: str
    start_s: float
    end_s: float


@dataclass(frozen=True)
class Plan:
    seed: int
    seconds: float
    workers: list[WorkerPlan]
    faults: list[Fault]
    frames: list[Frame]
    mean_pixels: float
    arrivals_s: Floats
    frame_of: Ints


def draw_plan(
    seed: int,
    seconds: float,
    workers: dict[str, tuple[int, float]],
    *,
    task_s: float = TASK_S,
    load: float = LOAD,
    peak_load: float | None = None,
    faults: bool = False,
    resolutions: tuple[int, ...] = (FULL,),
) -> Plan:
    """Poisson arrivals at `load` times the healthy workers' capacity, swelling to `peak_load` in mid-run.

    The seed draws the frames, the arrivals, the workers' order, the faults' order, and which worker gets which.
    """
    rng = np.random.default_rng(seed)
    names = rng.permutation(list(workers)).tolist()
    fleet = [WorkerPlan(name, workers[name][0], workers[name][1] * task_s) for name in names]
    drawn = zip(rng.permutation(FAULTS).tolist(), rng.permutation(names).tolist(), _FAULT_STARTS, strict=True)
    planned = [Fault(kind, name, start * seconds, (start + _FAULT_LASTS) * seconds) for kind, name, start in drawn]
    # Shorter tasks are smaller pictures, so that the workers need no more of the machine.
    pixels = _PIXELS * min(task_s / TASK_S, 1)
    frames = draw_frames(rng, pixels, resolutions)
    capacity, peak = sum(each.slots / each.task_s for each in fleet), peak_load or load
    times = np.sort(rng.uniform(0, seconds, rng.poisson(peak * capacity * seconds)))
    times = times[rng.uniform(0, peak, times.size) < load + (peak - load) * np.sin(np.pi * times / seconds) ** 2]
    frame_of = rng.integers(len(frames), size=times.size)
    return Plan(seed, seconds, fleet, planned if faults else [], frames, pixels, times, frame_of)
