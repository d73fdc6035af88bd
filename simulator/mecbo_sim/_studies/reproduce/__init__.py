"""The papers' experiments. Each module has `run(study)`, and is imported only when it is asked for."""

PAPERS = {
    "time-varying-bo": ("mecbo_sim._studies.reproduce.time_varying_bo", "Time-varying BO for mobile edge computing"),
    "taosp": ("mecbo_sim._studies.reproduce.taosp", "TAOSP: thing-adaptive online learning for fog computing"),
    "mosp": ("mecbo_sim._studies.reproduce.mosp", "MOSP: the modified online saddle-point method"),
    "la-sdg": ("mecbo_sim._studies.reproduce.la_sdg", "LA-SDG: learn-and-adapt stochastic dual gradients"),
    "distributed-saddle-point": ("mecbo_sim._studies.reproduce.distributed", "Constrained online learning in networks"),
}
