"""The benchmarks. Each module has `run(study)`, and is imported only when it is asked for."""

SECTIONS = {
    "race": ("mecbo_sim._studies.bench.race", "The default controller against general tuners and operators' rules"),
    "tasks": ("mecbo_sim._studies.bench.tasks", "The default controller of tasks against balancers and learners"),
    "task-speed": ("mecbo_sim._studies.bench.task_speed", "Time and memory of the default controller of tasks"),
    "faults": ("mecbo_sim._studies.bench.faults", "The default controller under faults and constraints"),
    "city": ("mecbo_sim._studies.bench.city", "The default controller on a whole city"),
    "holdout": ("mecbo_sim._studies.bench.holdout", "A holdout's interval against the true saving"),
    "evaluate": ("mecbo_sim._studies.bench.evaluation", "Estimates from logs against the true cost"),
    "speed": ("mecbo_sim._studies.bench.speed", "Time and memory of the offloading controllers"),
    "saddle": ("mecbo_sim._studies.bench.saddle", "The saddle-point learners"),
    "load": ("mecbo_sim._studies.bench.load", "The server under load"),
    "neighbours": ("mecbo_sim._studies.bench.neighbours", "A small deployment beside heavy work"),
    "history": ("mecbo_sim._studies.bench.history", "The room that history takes, and the time after an upgrade"),
}
