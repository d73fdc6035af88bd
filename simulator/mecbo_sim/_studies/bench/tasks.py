"""The default controller of tasks against load balancers' rules and learning peers, on the same tasks."""

from mecbo_sim._studies.bench import race
from mecbo_sim._studies.study import Study

SCENARIOS = ["cameras", "unlike-servers", "dashcams", "seattle", "edge-ai"]


def run(study: Study) -> None:
    for source in study.choices.scenarios or SCENARIOS:
        race.run_alone(study, source, study.seeds(quick=2, full=10))
