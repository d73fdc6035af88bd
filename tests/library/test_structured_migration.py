"""What release 0.2.0 had learned is carried over. The files were written by that release: see their README."""

import json
import lzma
from pathlib import Path

import numpy as np
import pytest

from mecbo import Learner
from mecbo._core.state import load_state
from support.toy_cell import cost_of

FOLDER = Path(__file__).with_name("states-0.2.0")


@pytest.mark.parametrize("name", ["cell", "crowd"])
def test_it_believes_and_decides_as_it_did(name):
    was = json.loads(lzma.decompress((FOLDER / f"{name}.json.xz").read_bytes()))
    learner = Learner(was["problem"])
    load_state(learner._controller, lzma.decompress((FOLDER / f"{name}.state.xz").read_bytes()))
    now = learner.status()
    for device, believed in was["status"]["devices"].items():
        for target, figures in believed.items():
            assert now["devices"][device][target] == pytest.approx(figures, rel=0.02)
    for old, new in zip(was["status"]["budgets"], now["budgets"], strict=True):
        assert (new["mean"], new["multiplier"]) == pytest.approx((old["mean"], old["multiplier"]))
    assert now.get("guardrail", {}).items() >= was["status"].get("guardrail", {}).items()

    targets = []
    for slot in range(was["slots"], was["slots"] + 10):
        answer = learner.suggest(was["context"], slot=slot)
        own = {device: {"cost": cost_of({device: action})} for device, action in answer.decision.items()}
        learner.observe(answer, cost=cost_of(answer.decision) + 0.5 * (name == "cell"), devices=own)
        targets += [action["target"] for action in answer.decision.values()]
    assert np.mean(np.array(targets) == "near") > 0.85
