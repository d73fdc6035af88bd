"""What an engineer would write for offloading in an afternoon. Each may stand behind a circuit breaker."""

from abc import ABC, abstractmethod
from collections import deque
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mecbo.typing import Floats, Ints, Json
from mecbo_sim._runs.contenders import Contender, Decider
from mecbo_sim._worlds.base import World, stream
from mecbo_sim._worlds.offloading.world import OffloadingWorld

_BREAKER = {"cool_down": (0, 40, 200)}  # slots for which a target is shut; 0 is no breaker
_TRIP = 4.0  # times the median cost


class _Answer(NamedTuple):
    decision: Json
    target: Ints
    level: Ints


class _Rival(ABC):
    """Each device picks a target, and one of a few levels of the knob that it uses there."""

    grid: ClassVar[dict[str, tuple[float, ...]]]

    def __init__(self, world: OffloadingWorld, seed: int, settings: Json) -> None:
        self.world, self.space, self.settings, self.rng = world, world.physics.space, settings, stream(seed, "rival")
        self.shape = len(self.space.devices), len(self.space.targets), settings.get("levels", 5)
        self._slot, self._shut_until = 0, np.zeros(self.shape[1])
        self._recent: deque[float] = deque(maxlen=50)
        self.mean, self.count = np.zeros(self.shape), np.zeros(self.shape)

    @abstractmethod
    def scores(self) -> Floats:
        """(devices, targets, levels). The least is chosen."""

    def suggest(self, context: Json | None) -> _Answer:
        self._slot += 1
        scores = np.where((self._shut_until > self._slot)[:, None], np.inf, self.scores())
        target, level = np.divmod(scores.reshape(len(scores), -1).argmin(axis=1), self.shape[2])
        share = (level + 1) / self.shape[2]
        power, cpu = (knob.low * (knob.high / knob.low) ** share for knob in (self.space.power, self.space.cpu))
        return _Answer(self.space.decision(np.ones(len(target), bool), target, power, cpu), target, level)

    def observe(self, answer: _Answer, failed: bool = False, **feedback: Any) -> None:
        """A device is judged by its own cost if that is told, and else by the mean of all."""
        told = [feedback.get("devices", {}).get(name, {}) for name in self.space.devices]
        lost, penalty = (
            np.array([failed or "failed" in each for each in told]),
            self.world.problem.get("failure_cost", 0),
        )
        mean = (feedback.get("cost", 0) + penalty * lost.sum()) / len(told)
        cost = np.where(lost, penalty, [each.get("cost", mean) for each in told])
        bad = lost
        if len(self._recent) > 10 and not lost.any():
            usual = np.median(self._recent)
            bad = cost > usual + (_TRIP - 1) * abs(usual)
        if (blamed := answer.target[bad & (answer.target > 0)]).size:
            self._shut_until[np.bincount(blamed).argmax()] = self._slot + self.settings["cool_down"]
        self._recent.append(float(np.median(cost)))
        arm = np.arange(len(cost)), answer.target, answer.level
        self.count *= 1 - 1 / self.settings.get("memory", np.inf)
        self.count[arm] += 1
        self.mean[arm] += (cost - self.mean[arm]) * np.maximum(1 / self.count[arm], self.settings.get("smoothing", 0))

    def change_problem(self, problem: Json) -> None:
        raise NotImplementedError("the families' networks do not change")

    def learn_log(self, data: bytes) -> None:
        raise NotImplementedError("the families have no logs")


class StrongestSignal(_Rival):
    """The station with the best mean gain, which it is given even where no signal is reported, at a fixed power."""

    grid = {"level": (0, 1, 2, 3, 4), **_BREAKER}

    def scores(self) -> Floats:
        heard = self.world.state.gain * (np.arange(self.shape[1]) > 0)
        return np.where(np.arange(self.shape[2]) == self.settings["level"], -heard[..., None], 1.0)


class SmoothedCost(_Rival):
    """ε-greedy on an exponentially smoothed cost, once everything has been tried."""

    grid = {"levels": (2, 3, 5), "smoothing": (0.015, 0.05, 0.2), "exploration": (0.003, 0.015, 0.05), **_BREAKER}

    def scores(self) -> Floats:
        random = self.rng.random(self.shape)
        explores = self.rng.random((self.shape[0], 1, 1)) < self.settings["exploration"]
        untried = (self.count == 0).any(axis=(1, 2), keepdims=True)
        return np.where(untried, random + (self.count > 0), np.where(explores, random, self.mean))


class ThompsonPerDevice(_Rival):
    """Gaussian Thompson sampling on fading counts, with a deviation in proportion to the best mean."""

    grid = {"levels": (2, 3, 5), "memory": (50, 200, 1000), "deviation": (0.05, 0.15, 0.4), **_BREAKER}

    def scores(self) -> Floats:
        noise, tried = self.rng.normal(size=self.shape), self.count > 0
        best = np.abs(np.where(tried, self.mean, np.inf).min(axis=(1, 2), keepdims=True))
        if not tried.all():
            return noise + 100 * tried
        return self.mean + noise * self.settings["deviation"] * best / np.sqrt(self.count)


RIVALS: dict[str, type[_Rival]] = {
    "strongest-signal": StrongestSignal,
    "smoothed-cost": SmoothedCost,
    "thompson-per-device": ThompsonPerDevice,
}


@dataclass
class Rival(Contender):
    name: str
    settings: Json

    def enter(self, world: World, seed: int) -> AbstractContextManager[Decider]:
        assert isinstance(world, OffloadingWorld)
        return nullcontext(RIVALS[self.name](world, seed, self.settings))
