"""Tuning on random families of worlds. Each kind's module has `run(study)`."""

KINDS = {
    "offloading": ("mecbo_sim._studies.tune.offloading", "The default controller of offloading, and short rules"),
    "tasks": ("mecbo_sim._studies.tune.tasks", "The default controller of tasks, and its peers"),
    "ablation": ("mecbo_sim._studies.tune.ablation", "The default controller of offloading, without each part in turn"),
}
