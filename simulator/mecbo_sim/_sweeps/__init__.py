"""Many runs, spread over cores or a cluster, and kept so that an interrupted sweep resumes."""

from mecbo_sim._sweeps._job import Job
from mecbo_sim._sweeps._sweep import Sweep

__all__ = ["Job", "Sweep"]
