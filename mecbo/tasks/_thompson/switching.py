"""When a change of target is worth its `switch_cost`."""

from mecbo.tasks._thompson.saved import Saved
from mecbo.typing import Ints

_MOST_DEVICES = 4096


class Switching(Saved):
    """A device moves once staying has cost it as much as moving: the rule of ski rental (Karlin et al., 1988).

    Each other target's gain is a CUSUM of its predicted advantage, g ← max(0, g + c(current) − c(other)).
    """

    saved = ("devices",)

    def __init__(self) -> None:
        self.devices: dict[str, list] = {}  # the index of its last target, and each target's gain

    def penalties(self, device: str, switch_cost: float, targets: int) -> list[float]:
        if device not in self.devices:
            return [0.0] * targets
        last, gains = self.devices[device]
        return [
            0.0 if n == last else min(max(2 * switch_cost - gain, 0.0), switch_cost) for n, gain in enumerate(gains)
        ]

    def note(self, device: str, target: int, costs: list[float | None]) -> None:
        last, gains = self.devices.pop(device, (-1, []))
        if last != target:
            gains = [0.0] * len(costs)
        elif (own := costs[target]) is not None:
            gains = [
                gain if cost is None else max(gain + own - cost, 0.0) for gain, cost in zip(gains, costs, strict=True)
            ]
        self.devices[device] = [target, gains]
        if len(self.devices) > _MOST_DEVICES:
            del self.devices[next(iter(self.devices))]

    def carry_over(self, old_targets: Ints) -> None:
        new = {old: index for index, old in enumerate(old_targets.tolist())}
        self.devices = {
            device: [new[last], [0.0] * len(old_targets)] for device, (last, _) in self.devices.items() if last in new
        }
