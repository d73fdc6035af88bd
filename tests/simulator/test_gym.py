"""The Gymnasium environments, against Gymnasium's checker and against plain runs."""

import doctest
import sys
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from mecbo import InvalidInput
from mecbo.hosting import read_problem
from mecbo_sim import Peer, load_scenario, play
from mecbo_sim._worlds.catalog import shipped_scenarios
from mecbo_sim.gym import ScenarioEnv, compare

KINDS = [f'kind = "{kind}"' for kind in ("offloading", "tasks", "edge-ai")]
PLAYABLE = [name for name, path in shipped_scenarios().items() if any(kind in path.read_text() for kind in KINDS)]


def episode(env, policy, seed):
    (observation, _), steps = env.reset(seed=seed), []
    while not (steps and steps[-1][3]):
        steps.append(env.step(policy(observation)))
        observation = steps[-1][0]
        assert env.observation_space.contains(observation)
    return steps


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["mecbo_sim/Offloading-v0", "mecbo_sim/Tasks-v0"])
def test_gymnasium_s_own_checker_passes(name):
    check_env(gymnasium.make(name).unwrapped)


@pytest.mark.parametrize("name", PLAYABLE)
def test_any_action_can_be_played_in_every_scenario(name):
    env = ScenarioEnv(load_scenario(name, {"slots": 8}))
    env.action_space.seed(0)
    episode(env, lambda _: env.action_space.sample(), 1)
    assert np.isfinite(env.run().figures["cost"]).sum() == 8


def test_a_policy_that_copies_an_offloading_rule_scores_as_the_rule_does():
    changes = [{"slot": 5, "leave": ["d1", "s1"]}]
    settings = {"slots": 30, "stations.unavailable": 0.4, "devices.idle": 0.2, "changes": changes}
    scenario = load_scenario("paper-fig4", settings | {"measurement.report": ["signal"], "measurement.noise": 0})
    runs = compare(lambda _: [0, 20, 20] * 2, scenario, [3, 4])
    assert list(runs) == ["policy", "default", "all-local", "informed"]
    for own, rule, informed in zip(runs["policy"], runs["all-local"], runs["informed"], strict=True):
        assert own.figures["cost"].tolist() == rule.figures["cost"].tolist()
        assert (informed.figures["cost"] == play(scenario, "informed", own.seed).figures["cost"]).all()
    env = ScenarioEnv(scenario)
    steps = episode(env, lambda _: [1, 20, 20] * 2, 3)
    assert env.run().figures["cost"][5:].tolist() == runs["all-local"][0].figures["cost"][5:].tolist()
    assert any(info["replaced"] for *_, info in steps)
    assert [reward for _, reward, *_ in steps] == pytest.approx(-env.run().figures["realised_cost"])


def test_a_policy_of_tasks_meets_the_world_that_a_controller_does():
    scenario = load_scenario("unlike-servers", {"slots": 150})
    env = ScenarioEnv(scenario)
    busy = [env.observation_names.index(name) for name in env.observation_names if name.endswith(".in_flight")]

    def least_busy(observation):
        return [observation[busy].argmin(), *[0] * (len(env.action_names) - 1)]

    class LeastBusy:
        def __init__(self, problem, seed):
            self.space, self.open = read_problem(problem).space, []

        def suggest(self, context):
            mine = [to for to, device in self.open if to != "local" or device == context["device"]]
            decision = self.space.decision(np.argmin([mine.count(to) for to in self.space.targets]), [0] * 12)
            self.open.append(place := (decision["target"], context["device"]))
            return SimpleNamespace(decision=decision, place=place)

        def observe(self, answer, **feedback):
            self.open.remove(answer.place)

    steps, expected = episode(env, least_busy, 2), play(scenario, Peer("mine", LeastBusy), 2).figures["cost"]
    assert env.run().figures["cost"].tolist() == expected.tolist()
    assert sum(reward for _, reward, *_ in steps) == pytest.approx(-expected.sum())


def test_rewards_are_as_late_as_the_feedback():
    env = ScenarioEnv(load_scenario("paper-fig4", {"slots": 5, "delivery.late": 2}))
    steps = episode(env, lambda _: [0] * 6, 0)
    assert [[each["slot"] for each in info["feedback"]] for *_, info in steps] == [[], [], [0], [1], [2]]
    assert [reward < 0 for _, reward, *_ in steps] == [False, False, True, True, True]


def test_misuse_is_named():
    env = ScenarioEnv("paper-fig4")
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0] * 6)
    env.reset(seed=0)
    with pytest.raises(InvalidInput, match="action: must be in MultiDiscrete"):
        env.step([3] * 6)
    with pytest.raises(InvalidInput, match="but fog is of routing"):
        ScenarioEnv("fog")


def test_the_examples_in_the_docstrings_run():
    failed, attempted = doctest.testmod(sys.modules[ScenarioEnv.__module__])
    assert attempted > failed == 0
