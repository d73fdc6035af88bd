"""Time in slots of the usual length, and what the unanswered suggestions mean: work in flight, or silence."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from mecbo._core.clock import SlotClock
from mecbo._core.records import Observation, Suggestion
from mecbo.offloading._schema import LOCAL
from mecbo.offloading._space import Space
from mecbo.typing import Floats, Json

_SMOOTHING = 0.1
_GRACE = 4  # slots, so that a caller may ask a few times before it answers


class Timing:
    """Time 0 is the first observed suggestion's. Logs from before it have negative times."""

    def __init__(self) -> None:
        self.clock, self.first_tick = SlotClock(), 0
        self.lateness, self.answers = 0.0, 0  # the usual count of later suggestions before one is answered

    def time(self, slot: int) -> int:
        if self.clock.slot < 0 or slot < 0:
            return min(slot, 0)
        return self.clock.read(slot) - self.first_tick

    def memo(self, pending: Sequence[Suggestion]) -> Json:
        """What `note` must know of the moment of a suggestion."""
        ahead = [each.slot for each in pending if each.slot > self.clock.slot]
        return {"previous": ahead[-1], "ahead": len(ahead)} if ahead else {}

    def note(self, observation: Observation) -> int:
        """Returns the observation's time."""
        if observation.suggested is None:
            return self.time(observation.slot)
        memo, is_first = observation.memo or {}, self.clock.slot < 0
        tick = self.clock.add(observation.slot, [memo["previous"]] if "previous" in memo else [])
        self.first_tick = tick if is_first else self.first_tick
        late = memo.get("ahead", 0) + self.clock.tick - tick
        self.answers += 1
        weight = max(1 / self.answers, _SMOOTHING)
        # The answer that ends a long silence was not late, so once settled the estimate rises slowly.
        self.lateness += weight * ((late if weight > _SMOOTHING else min(late, 2 * self.lateness + 2)) - self.lateness)
        return tick - self.first_tick

    def in_flight(self, slot: int, pending: Sequence[Suggestion]) -> list[Suggestion]:
        now = self.time(slot)
        return [each for each in pending if now - self.time(each.slot) <= 2 * self.lateness + 1.5]

    def overdue(self, slot: int, pending: Sequence[Suggestion]) -> list[Suggestion]:
        now = self.time(slot)
        return [each for each in pending if now - self.time(each.slot) > 3 * self.lateness + _GRACE]

    def save(self) -> Json:
        return vars(self) | {"clock": dict(vars(self.clock))}

    def load(self, state: Json) -> None:
        vars(self.clock).update(state["clock"])
        vars(self).update(state, clock=self.clock)


def count_backlog(in_flight: Sequence[Suggestion]) -> Json:
    """The tasks on each station, and on each device's own CPU."""
    actions = [(name, action["target"]) for each in in_flight for name, action in each.decision.items()]
    stations = Counter(target for _, target in actions if target != LOCAL)
    return {"stations": dict(stations), "local": dict(Counter(name for name, target in actions if target == LOCAL))}


def backlog_by_link(space: Space, backlog: Json | None) -> Floats | None:
    if not backlog:
        return None
    stations = np.array([backlog["stations"].get(name, 0) for name in space.targets], float)
    local = np.array([backlog["local"].get(name, 0) for name in space.devices], float)
    return np.where(space.links.target > 0, stations[space.links.target], local[space.links.device])
