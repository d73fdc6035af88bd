"""A scenario's slots as steps, with the same world, feedback and score as `play` gives a controller."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from mecbo import InvalidInput
from mecbo.typing import Json
from mecbo.validation import quote
from mecbo_sim._runs.loop import Run, _FeedbackChannel, play
from mecbo_sim._worlds.base import ContinuousWorld, Outcome, Scenario
from mecbo_sim._worlds.catalog import load_scenario
from mecbo_sim.gym._views import OffloadingView, Sent, TasksView

_LARGEST = 30.0  # asinh(5e12)
# Episodes that are given no seed draw one from here, so that training never meets a seed that is scored.
_UNSCORED_SEEDS = 2**40, 2**62


class ScenarioEnv(gymnasium.Env):
    """A step is a slot of an offloading scenario, or the arrival of a task.

    Parameters
    ----------
    scenario
        From `load_scenario`, or what it takes.

    Attributes
    ----------
    observation_names, action_names
        What each entry is. An observation is the asinh of what a controller is told, with 0 for what it is not.

    The reward is minus the cost in the feedback that arrived during the step. `info` has the raw `context` and
    `feedback`, and says whether a part of the action was not permitted and so was `replaced`.

    Examples
    --------
    >>> env = ScenarioEnv("paper-fig4")
    >>> env.action_names[:3], env.action_space.nvec[:3].tolist()
    (['d1.target', 'd1.power_w', 'd1.cpu_hz'], [3, 21, 21])
    """

    def __init__(self, scenario: Scenario | str | Path) -> None:
        self.scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
        kind = self.scenario.world(0).problem["kind"]
        if kind not in ("offloading", "tasks"):
            raise InvalidInput("scenario", f"must be of offloading or of tasks, but {self.scenario.name} is of {kind}")
        self._view = OffloadingView(self.scenario) if kind == "offloading" else TasksView(self.scenario)
        self.observation_names, self.action_names = self._view.observation_names, list(self._view.choices)
        self.observation_space = gymnasium.spaces.Box(-_LARGEST, _LARGEST, (len(self.observation_names),), np.float32)
        self.action_space = gymnasium.spaces.MultiDiscrete(list(self._view.choices.values()))
        self._slot = -1
        self._figures: dict[int, dict[str, float]] = {}

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> tuple[np.ndarray, Json]:
        """With a `seed`, the network is the one that `play` and `mecbo-sim run` meet on that seed."""
        super().reset(seed=seed)
        self._seed = int(self.np_random.integers(*_UNSCORED_SEEDS)) if seed is None else seed
        self._world = self.scenario.world(self._seed)
        self._channel = _FeedbackChannel(self.scenario.delivery, self._seed)
        self._slot, self._figures = 0, {}
        self._open: dict[int, Sent] = {}
        self._view.forget()
        self._context = self._world.step() or {}
        return self._observation(), {"context": self._context, "feedback": [], "replaced": False}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, Json]:
        """An episode of tasks goes on until the scenario's last task has ended. Later ones are not scored."""
        if self._slot < 0 or self._is_over:
            raise gymnasium.error.ResetNeeded("Call reset before the first step, and after an episode's last.")
        if not self.action_space.contains(np.asarray(action)):
            raise InvalidInput("action", f"must be in {self.action_space}, not {quote(action)}")
        world, slot = self._world, self._slot
        decision, replaced = self._view.decision(np.asarray(action), world.problem, self._context)
        outcome = world.play(decision)
        self._open[slot] = Sent(slot, self._context, decision)
        self._slot, self._context = slot + 1, world.step() or {}
        if isinstance(world, ContinuousWorld):
            arrived = self._channel.exchange(slot + 1, [self._end(*each) for each in world.ended()])
        else:
            arrived = self._channel.exchange(slot, [self._end(slot, outcome)])
        for sent, feedback in arrived:
            self._view.note(sent, feedback)
        paid = sum(sent.cost for sent, told in arrived if sent.slot < self.scenario.slots and "failed" not in told)
        told = [{"slot": sent.slot, **feedback} for sent, feedback in arrived]
        info = {"context": self._context, "feedback": told, "replaced": replaced}
        return self._observation(), -float(paid), False, self._is_over, info

    def run(self, name: str = "policy") -> Run:
        """The episode that has just ended, to set beside those of `play` on its seed."""
        if not self._is_over:
            raise RuntimeError("The episode has not ended.")
        return Run.from_slots(name, self._seed, (self._figures[slot] for slot in range(self.scenario.slots)))

    @property
    def _is_over(self) -> bool:
        return len(self._figures) == self.scenario.slots

    def _end(self, slot: int, outcome: Outcome) -> tuple[Sent, Json]:
        if slot < self.scenario.slots:
            self._figures[slot] = outcome.figures
        sent = self._open.pop(slot)
        self._view.end(sent)
        return sent._replace(cost=outcome.feedback.get("cost", outcome.figures["cost"])), outcome.feedback

    def _observation(self) -> np.ndarray:
        told = self._view.told(self._world.problem, self._context)
        values = np.arcsinh([told.get(name, 0.0) for name in self.observation_names])
        return values.clip(-_LARGEST, _LARGEST).astype(np.float32)


def compare(
    policy: Callable[[np.ndarray], Any], scenario: Scenario | str | Path, seeds: Iterable[int] = range(10)
) -> dict[str, list[Run]]:
    """Play a policy, the default controller, the scenario's fixed rule and the informed policy on the same seeds.

    Parameters
    ----------
    policy
        Takes an observation of `ScenarioEnv`, and returns an action.
    scenario
        From `load_scenario`, or what it takes.
    seeds
        Each gives one run of each, under `policy`, `default`, the fixed rule's name and `informed`. Where there are
        budgets, `informed` is the policy that keeps them.

    Examples
    --------
    >>> runs = compare(lambda observation: [0, 20, 20] * 2, load_scenario("paper-fig4", {"slots": 5}), [0])
    >>> round(runs["policy"][0].excess(runs["all-local"][0]), 6)
    0.0
    """
    env, seeds, own = ScenarioEnv(scenario), list(seeds), []
    for seed in seeds:
        (observation, _), is_over = env.reset(seed=seed), False
        while not is_over:
            observation, _, _, is_over, _ = env.step(policy(observation))
        own.append(env.run())
    rule = env.scenario.fixed_rule
    others = {"default": None, rule: rule, "informed": env.scenario.reference}
    return {"policy": own} | {name: [play(env.scenario, who, seed) for seed in seeds] for name, who in others.items()}
