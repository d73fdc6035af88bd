"""Real requests over real sockets, through mecbo and through the load balancers that people already run."""

SCENARIOS = {
    "faults": "Unlike workers, four faults",
    "alike": "Workers that are alike and healthy",
    "outage": "The service is killed in mid-run",
    "knob": "A resolution knob under a delay budget",
    "lengths": "Shorter and shorter tasks",
}
