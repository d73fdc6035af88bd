"""A two-device offloading world with an obvious answer, for testing controllers through `mecbo.Learner`."""

import math

import numpy as np

PRICES = {"local": 3.0, "near": 1.0, "far": 2.5}
TASK = {"bits": 1e6, "cycles": 1e8}


def device(name, **parts):
    return {"id": name, "power_w": {"min": 0.1, "max": 1.0}, "cpu_hz": {"min": 1e8, "max": 1e9}, **parts}


def problem(*devices, stations=("near", "far"), **parts):
    devices = [device(each) if isinstance(each, str) else each for each in devices or ("a", "b")]
    return {"kind": "offloading", "stations": list(stations), "devices": devices, **parts}


def tasks(definition, **of_device):
    return {"devices": {each["id"]: of_device.get(each["id"], TASK) for each in definition["devices"]}}


def cost_of(decision, prices=PRICES):
    """Least, at 1 a device, on `near` at full power."""
    total = 0.0
    for action in decision.values():
        effort = action["cpu_hz"] / 1e9 if action["target"] == "local" else action["power_w"]
        total += prices.get(action["target"], 2.0) / math.sqrt(effort)
    return total


def assert_permitted(decision, definition):
    devices = {each["id"]: each for each in definition["devices"]}
    for name, action in decision.items():
        assert action.keys() == {"target", "power_w", "cpu_hz"}
        assert action["target"] in devices[name].get("targets", ["local", *definition["stations"]])
        for knob in ("power_w", "cpu_hz"):
            allowed, value = devices[name][knob], action[knob]
            assert type(value) is float
            assert value in allowed["levels"] if "levels" in allowed else allowed["min"] <= value <= allowed["max"]


def play(learner, definition, slots, report=lambda slot, cost: cost, prices=PRICES, context=None):
    """The answers of `slots` slots. `report` turns a slot and its cost, with 3 % of noise, into what is observed."""
    answers = []
    for _ in range(slots):
        answer = learner.suggest(context or tasks(definition))
        assert_permitted(answer.decision, definition)
        learner.observe(answer, cost=report(answer.slot, measured(answer, prices)))
        answers.append(answer)
    return answers


def measured(answer, prices=PRICES):
    return cost_of(answer.decision, prices) * math.exp(0.03 * np.random.default_rng(answer.slot).normal())


def peek(learner, definition, slots):
    """What it would suggest in the next slots. They teach nothing, as even silence would."""
    context, first = learner._controller.problem.read_context(tasks(definition)), learner._next_slot
    return [learner._supervisor.decide(first + n, context, [], number=first + n, now_s=0) for n in range(slots)]


def decisions(answers):
    return [answer.decision for answer in answers]


def share_on(target, answers, name=None):
    actions = [action for each in answers for key, action in each.decision.items() if name in (None, key)]
    return np.mean([action["target"] == target for action in actions])


def random_log(slots, prices=PRICES, power=(0.1, 1.0)):
    """A log of random decisions by devices `a` and `b`."""
    rng = np.random.default_rng(0)
    lines = ["slot,device,target,power_w,cpu_hz,cost,bits,cycles"]
    for slot in range(slots):
        for name in "ab":
            target, watts, hertz = str(rng.choice(list(prices))), rng.uniform(*power), rng.uniform(1e8, 1e9)
            cost = cost_of({name: {"target": target, "power_w": watts, "cpu_hz": hertz}}, prices)
            lines.append(f"{slot},{name},{target},{watts},{hertz},{cost},{TASK['bits']},{TASK['cycles']}")
    return "\n".join(lines).encode()
