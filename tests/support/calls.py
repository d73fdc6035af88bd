"""A small problem, and the loop that service tests play on it, in process or through the client."""

import math

from mecbo.hosting import KINDS

DEVICE = {"power_w": {"max": 0.1}, "cpu_hz": {"max": 1e9}}
LOG = b"slot,device,target,power_w,cpu_hz,cost\n" + b"".join(
    f"{slot},{device},{('local', 'north', 'south')[slot % 3]},0.05,5e8,{1 + slot % 3 + slot / 100}\n".encode()
    for slot in range(12)
    for device in "ab"
)


def offloading(devices="ab", stations=("north", "south")):
    return {"kind": "offloading", "stations": list(stations), "devices": [{"id": name, **DEVICE} for name in devices]}


def tasks(targets=("local", "near", "far")):
    return {"kind": "tasks", "targets": list(targets), "knobs": {"size": {"levels": [1, 2, 4]}}}


def cost_of(decision, slot):
    price = {"local": 3.0, "north": 1.0}
    return sum(price.get(each["target"], 2.0) + each["power_w"] for each in decision.values()) + math.sin(slot) / 7


def play(service, id, slots):
    """Returns the decisions."""
    decisions = []
    for _ in range(slots):
        answer = service.suggest(id)
        service.observe(id, answer["suggestion"], cost=cost_of(answer["decision"], answer["slot"]))
        decisions.append(answer["decision"])
    return decisions


def play_example(service, id, kind, slots):
    """Plays a kind's example round trip again and again."""
    example, decisions = KINDS[kind].examples, []
    for _ in range(slots):
        answer = service.suggest(id, example["context"])
        service.observe(id, answer["suggestion"], **example["feedback"])
        decisions.append(answer["decision"])
    return decisions


def whole_history(service, id):
    items, after = [], None
    while True:
        page = service.history(id, after, 1000)
        items += page["items"]
        if (after := page["next"]) is None:
            return items


def assert_problem(response, status, *words):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == status
    for word in words:
        assert word in response.json()["detail"]
