"""The usual BoTorch loop: fit a `SingleTaskGP` every slot, and maximise the log expected improvement."""

import warnings
from collections import deque
from typing import Any

import numpy as np

from mecbo.offloading import LOCAL, Space
from mecbo.typing import Floats, Json
from mecbo_sim._studies.peers.tuner import INITIAL_SLOTS, Search

RESTARTS = 5
RAW_SAMPLES = 256


class BotorchLoop(Search):
    """A point lies in the unit cube: for each device its two knobs, then a one-hot target, relaxed in the search."""

    libraries = ("botorch",)

    def __init__(self, *arguments: Any) -> None:
        import botorch  # noqa: F401 (loaded before the clock starts)

        super().__init__(*arguments)
        self._seen: deque[tuple[Floats, float]] = deque(maxlen=self.form.window)
        self._ends = np.cumsum([2 + len(self.targets[device.id]) for device in self.devices])
        space = Space(self.devices, sorted({name for each in self.targets.values() for name in each} - {LOCAL}))
        ends = [[space.power.low, space.cpu.low], [space.power.high, space.cpu.high]]
        self._ranges = np.moveaxis(np.array(ends), -1, 0)
        self._scaled = np.log(self._ranges) if self.form.log_knobs else self._ranges

    def ask(self) -> tuple[Json, Any]:
        point = self.rng.random(self._ends[-1]) if len(self._seen) < INITIAL_SLOTS else self._search()
        decision = {}
        for device, part, (low, high) in zip(self.devices, np.split(point, self._ends[:-1]), self._scaled, strict=True):
            values = low + part[:2] * (high - low)
            power, cpu = (np.exp(values) if self.form.log_knobs else values).tolist()
            decision[device.id] = {
                "target": self.targets[device.id][part[2:].argmax()],
                "power_w": power,
                "cpu_hz": cpu,
            }
        return decision, None

    def tell(self, decision: Json, cost: float, ticket: Any) -> None:
        parts = []
        for device, span, (low, high) in zip(self.devices, self._ranges, self._scaled, strict=True):
            action = decision[device.id]
            values = np.clip([action["power_w"], action["cpu_hz"]], *span)
            unit = ((np.log(values) if self.form.log_knobs else values) - low) / np.where(high > low, high - low, 1)
            parts += [unit.clip(0, 1), np.array(self.targets[device.id]) == action["target"]]
        self._seen.append((np.concatenate(parts), cost))

    def _search(self) -> Floats:
        import torch
        from botorch.acquisition import LogExpectedImprovement
        from botorch.exceptions import ModelFittingError
        from botorch.fit import fit_gpytorch_mll
        from botorch.models import SingleTaskGP
        from botorch.optim import optimize_acqf
        from gpytorch.mlls import ExactMarginalLogLikelihood

        points, costs = (torch.tensor(np.array(column)) for column in zip(*self._seen, strict=True))
        # BoTorch draws from torch's global generator, and warns whenever it retries.
        with torch.random.fork_rng(), warnings.catch_warnings(record=True):
            torch.manual_seed(int(self.rng.integers(2**31)))
            model = SingleTaskGP(points, -costs[:, None])
            try:
                fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            except ModelFittingError:
                model.eval()  # with the prior's hyperparameters
            # The best posterior mean, since the best measurement of a noisy cost is mostly luck.
            best = model.posterior(points).mean.max().item()
            cube = torch.tensor([[0.0], [1.0]], dtype=points.dtype).repeat(1, points.shape[1])
            found, _ = optimize_acqf(LogExpectedImprovement(model, best), cube, 1, RESTARTS, RAW_SAMPLES)
        return found[0].detach().numpy()
