"""What each part of the default controller of offloading is worth: the same worlds, with that part turned off."""

import math

import numpy as np

from mecbo.hosting import controller_class
from mecbo.typing import Json
from mecbo.validation import require_known
from mecbo_sim._runs.jobs import Job
from mecbo_sim._runs.summary import Table, format_estimate, format_number
from mecbo_sim._studies.study import Study
from mecbo_sim._studies.tune.search import FIRST_TEST_SEED, Tuned, summary
from mecbo_sim._worlds.offloading.families import FAMILIES, SLOTS, draw

_REGIMES = "alike", "shared cost", "moving", "volatile", "drifting", "interfering", "noisy"
PARTS: dict[str, Json] = {
    "Thompson sampling": {"exploration": 0.0},
    "Smaller steps for knobs": {"knob_exploration": 1.0},
    "Caution about knobs": {"caution": 0.0},
    "Second chances": {"probe_after": math.inf, "probe_chance": 0.0},
    "Spikes under 50 usual costs": {"spike_threshold": math.inf},
    "Blame for one culprit": {"blame": 1.0},
    "A station's abrupt changes": {"station_change": 0.0},
    "Forgetting the regimes' evidence": {"forgetting": 0.0},
    **{f"The regime {name}": {"without_regime": k} for k, name in enumerate(_REGIMES)},
}


def run(study: Study) -> None:
    families, default = study.choices.scenarios or list(FAMILIES), controller_class("offloading", "structured-tvbo")
    require_known(families, FAMILIES, "--family", "family")
    slots, seeds = study.slots(SLOTS), [FIRST_TEST_SEED + seed for seed in study.seeds(quick=1, full=8)]
    jobs = [
        Job(summary, draw, family, seed, slots, Tuned("default", default, changes))
        for changes in ({}, *PARTS.values())
        for family in families
        for seed in seeds
    ]
    costs = [each["figures"][0] for each in study.sweep.run(jobs, "Ablation")]
    whole, *without = np.reshape(costs, (-1, len(families), len(seeds)))
    rows = []
    for part, cost in zip(PARTS, without, strict=True):
        rise = 100 * (cost - whole) / np.abs(whole)
        worst = int(rise.mean(axis=1).argmax())
        rows.append([part, format_estimate(rise.ravel(), 1), families[worst], format_number(rise[worst].mean(), 0)])
    caption = f"The rise in cost, in percent, on {len(seeds)} worlds of each family, of {slots} slots."
    study.table("Ablation", Table(["Without", "All worlds", "Worst family", "There"], rows, caption))
