"""What a controller is told of a task."""

import numpy as np

from mecbo.typing import Floats, Json
from mecbo_sim._worlds.tasks.arrivals import Task
from mecbo_sim._worlds.tasks.settings import LOCAL, ClusterSettings, Told

_SCENES = ("street", "yard", "hall", "gate", "dock", "roof", "lane", "shop")


def context_of(
    task: Task, scenario: ClusterSettings, signals: Floats | None, loads: list[float] | None, rng: np.random.Generator
) -> Json:
    """`signals` and `loads` are by target."""
    told, workload = scenario.told, scenario.workload
    device = f"device-{task.device + 1}"
    if workload.device_life_s:
        device += f".{int(task.time_s / workload.device_life_s + task.device / workload.devices)}"
    context: Json = {"device": device, "time_s": told.clock_s + task.time_s}
    if told.size:
        context["size"] = told.size * task.size
    if told.work:
        context["work"] = told.work * task.work
    if features := _features(task, told, rng):
        context["features"] = features
    columns = {"load": loads} if loads else {}
    if told.signal and signals is not None:
        columns["signal_dbm"] = signals.round(1).tolist()
    if columns:
        context["targets"] = {
            target.id: {name: column[n] for name, column in columns.items()}
            for n, target in enumerate(scenario.targets)
            if target.id != LOCAL
        }
    return context


def _features(task: Task, told: Told, rng: np.random.Generator) -> Json:
    features: Json = {}
    if told.task_class == "word":
        laps, scene = divmod(task.task_class, len(_SCENES))
        features["scene"] = _SCENES[scene] + "+" * laps
    elif told.task_class == "number":
        features["objects"] = task.task_class
    for k, draw in enumerate(rng.random(told.idle_features).tolist() if told.idle_features else ()):
        # By turns: a number in a unit of its own, one of a few words, and a word that hardly comes again.
        features[f"tag-{k + 1}"] = (draw * 10.0**k, "abcde"[int(5 * draw)], f"{int(draw * 1e6):x}")[k % 3]
    return features
