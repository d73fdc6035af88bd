"""A controller for testing the service. It joins through an entry point when this folder is on the path."""

import hashlib
import json
import logging
import time
from pathlib import Path

import numpy as np

from mecbo import Alert, Options, Proposal
from mecbo.hosting import import_extra
from mecbo.offloading import OffloadingController

RAISES = 666.0
WARNS = 667.0
WAITS = 668.0


class WitnessOptions(Options):
    gate: str | None = None
    """A folder. Learning the cost `WAITS` leaves a file there, and blocks until the file `open` appears."""
    needs: str | None = None
    broken: list[str] = []
    pause_s: float = 0.0
    ballast: int = 0
    """Bytes added to its saved state."""


class Witness(OffloadingController):
    """Its decisions depend on every bit that it was ever shown, and on the order, so any slip by the service shows."""

    options_type = WitnessOptions

    def __init__(self, problem, options, seed):
        super().__init__(problem, options, seed)
        if options.needs:
            import_extra(options.needs, "gp", "The witness")
        self.seen, self.count = np.zeros(32, np.uint8), 0

    def _digest(self, *parts):
        return np.frombuffer(hashlib.sha256(self.seen.tobytes() + json.dumps(parts).encode()).digest(), np.uint8)

    def _check(self, method):
        if method in self.options.broken:
            raise RuntimeError(f"{method} is broken")

    def suggest(self, slot, context, pending, rng):
        time.sleep(self.options.pause_s)
        shown = [[each.slot, each.context, each.decision, each.memo, each.prediction] for each in pending]
        draws = np.random.default_rng([*self._digest(slot, context, shown).tolist(), rng.integers(2**32)])
        space = self.space
        view = space.context_arrays(context)
        target = np.where(view.allowed, draws.random(view.allowed.shape), -1).argmax(axis=1)
        power = space.power.high * draws.uniform(0.1, 1, len(target))
        if context.get("unavailable"):
            self._check("suggest")
            power *= np.nan if "finite" in self.options.broken else 1
        memo = {"secret-memo": [draws.random(), -np.inf]}
        prediction = {"cost": float(self.count), "low": 0.0, "high": 1e9}
        return Proposal(space.decision(view.active, target, power, space.cpu.high), memo, prediction)

    def observe(self, observation):
        o = observation
        self.seen = self._digest(o.slot, o.context, o.decision, o.feedback, o.suggested, o.memo)
        self.count += 1
        if o.feedback["cost"] == RAISES:
            raise RuntimeError("after changing its state")
        if o.feedback["cost"] == WARNS:
            logging.getLogger("mecbo.witness").warning("The fit failed.")
        if o.feedback["cost"] == WAITS:
            Path(self.options.gate, "waiting").touch()
            deadline = time.monotonic() + 120
            while not Path(self.options.gate, "open").exists() and time.monotonic() < deadline:
                time.sleep(0.01)

    def change(self, problem):
        self.seen = self._digest(problem.model_dump())
        self._check("change")
        super().change(problem)

    def save(self):
        self._check("save")
        return {"seen": self.seen, "count": self.count, "ballast": np.zeros(self.options.ballast, np.uint8)}

    def load(self, state):
        self.seen, self.count = state["seen"], state["count"]

    def status(self):
        self._check("status")
        return {"count": self.count, "seen": self.seen.tobytes().hex()}

    def gauges(self):
        self._check("gauges")
        return {"count": self.count, "undefined": np.nan}

    def alerts(self):
        self._check("alerts")
        return [Alert("many", "It has seen many slots.")] if self.count >= 3 else []
