"""The scenario of the kind `tasks`: a cluster, on generated or recorded links."""

from mecbo import InvalidInput
from mecbo_sim._worlds.data import read_traces
from mecbo_sim._worlds.tasks.informed import InformedCluster
from mecbo_sim._worlds.tasks.links import Network
from mecbo_sim._worlds.tasks.readers import read_round_trips, remembered
from mecbo_sim._worlds.tasks.settings import ClusterSettings


class ClusterScenario(ClusterSettings):
    def world(self, seed: int) -> InformedCluster:
        data, devices = self.data, self.workload.devices
        traces = remembered(read_traces, data.traces, self.columns).dbm if data.traces else None
        round_trips = remembered(read_round_trips, data.round_trips) if data.round_trips else None
        if round_trips is not None and (nodes := round_trips.shape[1]) < devices + len(self.targets):
            needed = f"{devices} devices and {len(self.targets)} targets"
            raise InvalidInput(str(data.round_trips), f"holds {nodes} nodes, but the scenario has {needed}")
        return InformedCluster(self, seed, Network(self.links, self.targets, devices, seed, traces, round_trips))

    def notes(self) -> list[str]:
        if self.data.traces:
            return remembered(read_traces, self.data.traces, self.columns).readings
        if self.replays is None or getattr(self.data, self.replays):
            return []
        what = {"traces": "signal strengths", "round_trips": "round trips"}[self.replays]
        return [f"The {what} are generated. Give --{self.replays.replace('_', '-')} to replay measured ones."]
