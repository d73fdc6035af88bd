"""Tasks as they pass through the cost model, and the hooks by which a law changes that model."""

from dataclasses import dataclass, field
from typing import ClassVar

from mecbo.typing import Floats, Ints, Mask
from mecbo.validation import Schema


@dataclass(slots=True)
class Tasks:
    """Arrays that broadcast against each other, so one formula scores a slot, a fading grid or a whole search."""

    slot: int
    device: Ints
    target: Ints  # 0 is local, n is station n
    remote: Mask
    power_w: Floats
    cpu_hz: Floats
    bits: Floats
    cycles: Floats
    gain: Floats  # fading included
    noise_w: Floats | float
    bandwidth_hz: Floats | float
    server_hz: Floats
    sharing: Floats  # tasks on the same station, this one included
    work: Floats  # their cycles
    others_w: Floats | float  # mean power that the station hears from every other sender

    snr: Floats = field(init=False)
    upload_s: Floats = field(init=False)
    server_s: Floats = field(init=False)
    local_s: Floats = field(init=False)
    radio_j: Floats = field(init=False)
    local_j: Floats = field(init=False)

    delay_s: Floats = field(init=False)
    energy_j: Floats = field(init=False)
    cost: Floats = field(init=False)


class Law(Schema):
    """One departure from the paper's model. Laws apply in the order listed, and have no memory of past decisions.

    A hook assigns new arrays to the fields; it never writes into them, since they are shared.
    """

    kind: str
    couples_powers: ClassVar[bool] = False
    """Whether the law reads `others_w`."""

    def on_inputs(self, tasks: Tasks) -> None:
        """Change what the formulas start from."""

    def on_parts(self, tasks: Tasks) -> None:
        """Change the times and energies, before they are summed."""

    def on_cost(self, tasks: Tasks) -> None:
        """Change the cost, once delay and energy are known."""
