"""The benchmarks. Each module has `run(study)`, and is imported only when it is asked for."""

SECTIONS = {
    "race": ("mecbo_sim._bench._race", "The default controller against general tuners and operators' rules"),
    "faults": ("mecbo_sim._bench._faults", "The default controller under faults and constraints"),
    "speed": ("mecbo_sim._bench._speed", "Time and memory of the offloading controllers"),
    "saddle": ("mecbo_sim._bench._saddle", "The saddle-point learners"),
    "load": ("mecbo_sim._bench._load", "The server under load"),
}
