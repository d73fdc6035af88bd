"""The tables of a tasks scenario file. A usual task has a size of 1 and a work of 1."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from mecbo import InvalidInput
from mecbo.typing import Json
from mecbo.validation import Name, Number, Schema, path
from mecbo_sim._worlds.base import Metric, Share
from mecbo_sim._worlds.tasks.terms import DELAY, TaskScenario

Positive = Annotated[float, Field(ge=1e-12, le=1e12)]
Amount = Annotated[float, Field(ge=0, le=1e12)]
Spread = Annotated[float, Field(ge=0, le=3)]
"""The standard deviation of a logarithm."""
Ratio = Annotated[float, Field(ge=1e-3, le=1e3)]
Count = Annotated[int, Field(ge=1, le=10_000)]

LOCAL = "local"
# These bound the work that one task of the workload can cause.
MOST_IN_FLIGHT = 50_000
MOST_EVENTS = 1000


class Fault(Schema):
    """From `start_s`, for `for_s` (or ever) and again `every_s`, a `share` of the tasks is refused, lost or slowed."""

    kind: Literal["refuse", "hang", "slow"]
    start_s: Amount = 0.0
    for_s: Positive | None = None
    every_s: Positive | None = None
    share: Share = 1.0
    factor: Ratio = 5.0

    def is_on(self, time_s: float) -> bool:
        since = time_s - self.start_s
        return since >= 0 and (self.for_s is None or (since % self.every_s if self.every_s else since) < self.for_s)


class Others(Schema):
    """Traffic that no controller sees: while on, it keeps `load` of the workers busy. Spells are exponential."""

    load: Annotated[float, Field(gt=0, le=10)]
    on_s: Positive
    off_s: Amount = 0.0


class Target(Schema):
    """A server, and the way there. Each device has a `local` of its own."""

    id: Name
    server: Literal["queue", "share", "batch"] = "queue"
    workers: Count = 1
    work_s: Positive
    round_trip_s: Amount = 0.0
    upload_s: Amount = 0.0
    capacity: Count | None = None
    cold_start_s: Amount = 0.0
    keep_warm_s: Amount = 0.0
    batch_size: Count = 8
    batch_wait_s: Amount = 0.0
    batch_growth: Share = 0.15
    rate_limit_per_s: Positive | None = None
    rate_limit_burst: Count = 5
    power_w: Amount = 0.0
    fee: Amount = 0.0
    price_per_s: Amount = 0.0
    accuracy: Share = 1.0
    affinity: Annotated[float, Field(ge=-5, le=5)] = 0.0
    """The logarithm of how much longer the hardest class of task takes here than the easiest."""
    others: Others | None = None
    faults: Annotated[list[Fault], Field(max_length=100)] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.cold_start_s and self.server != "queue":
            raise InvalidInput("cold_start_s", "needs a server that is a queue")
        if self.others and self.id == LOCAL:
            raise InvalidInput("others", "cannot use a device's own processor")
        return self


class Knob(Schema):
    """The problem's knob, and what it does as it goes from its first value (u = 0) to its last (u = 1).

    Size, work and power grow by their ratios. Work is also times exp(`bend`·(u − `sweet_spot`)²), and the accuracy
    times 1 − `loss`·(u − `most_accurate`)². From the easiest class of task to the hardest, the sweet spot moves by
    `shift`, and the loss goes from 1 − `dependence` to 1 + `dependence` times itself.
    """

    levels: list[int | float] | None = None
    choices: list[str] | None = None
    min: float | None = None
    max: float | None = None
    targets: list[Name] | None = None
    size_ratio: Ratio = 1.0
    work_ratio: Ratio = 1.0
    power_ratio: Ratio = 1.0
    bend: Annotated[float, Field(ge=0, le=10)] = 0.0
    sweet_spot: Share = 0.5
    shift: Annotated[float, Field(ge=-1, le=1)] = 0.0
    loss: Annotated[float, Field(ge=0, le=0.5)] = 0.0
    most_accurate: Share = 1.0
    dependence: Share = 0.0


class Workload(Schema):
    """Poisson arrivals, whose rate is `burst` times as high for a fifth of the time, in spells of `burst_s`."""

    devices: Count = 1
    rate_per_s: Positive
    burst: Annotated[float, Field(ge=1, le=100)] = 1.0
    burst_s: Positive = 1.0
    size_spread: Spread = 0.0
    work_spread: Spread = 0.0
    work_by_size: Annotated[float, Field(ge=0, le=2)] = 0.0
    """Work grows with this power of size."""
    classes: Annotated[int, Field(ge=1, le=32)] = 1
    """How many classes of task there are, from the easiest to the hardest."""
    device_spread: Spread = 0.0
    device_life_s: Positive | None = None
    """After this long, a device comes back under a new name."""


class Noise(Schema):
    """What nobody can foresee. The factors on times have a mean of 1."""

    law: Literal["lognormal", "gamma", "pareto"] = "lognormal"
    spread: Annotated[float, Field(ge=0.01, le=1)] = 0.2
    network_spread: Spread = 0.1
    accuracy_spread: Share = 0.05


class Links(Schema):
    """Each device's way to each shared target."""

    spread: Spread = 0.0
    shared_uplink: bool = False
    """A device sends one task at a time, whatever the target."""
    radio_w: Amount = 0.0
    swing_db: Annotated[float, Field(ge=0, le=30)] = 0.0
    swing_s: Positive = 30.0
    congested: Share = 0.0
    """The share of spells in which a link's round trip is longer, by `congestion_s` on average."""
    congestion_s: Amount = 0.0
    spell_s: Positive = 10.0
    """The mean time until a link's congestion is drawn anew."""
    moment_s: Positive = 15.0
    """How long each matrix of recorded round trips holds."""
    reading_error_db: Annotated[float, Field(ge=0, le=30)] = 2.0


class Told(Schema):
    """What the problem and the context give away."""

    timeout: bool = True
    size: Positive | None = None
    """The size of a usual task, in the unit in which it is told."""
    work: Positive | None = None
    signal: bool = False
    load: bool = False
    task_class: Literal["word", "number"] | None = None
    idle_features: Annotated[int, Field(ge=0, le=30)] = 0
    clock_s: Amount = 0.0
    """What the clock reads at the start."""


class Data(Schema):
    traces: str | None = None
    round_trips: str | None = None


class ClusterSettings(TaskScenario):
    targets: Annotated[list[Target], Field(min_length=1)]
    knobs: dict[Name, Knob] = {}
    workload: Workload
    noise: Noise = Noise()
    links: Links = Links()
    told: Told = Told()
    data: Data = Data()
    replays: Literal["traces", "round_trips"] | None = None
    """The data that it is made for. Without that, its results say that they are on a stand-in."""
    timeout_s: Positive
    """When a device gives a task up."""
    failure_cost: Number

    reported: ClassVar = (
        Metric(DELAY, "Delay", "s"),
        Metric("energy_j", "Energy", "J"),
        Metric("price", "Price"),
        Metric("accuracy", "Accuracy"),
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.check_terms(self.problem())
        if all(target.capacity for target in self.targets):
            raise InvalidInput("targets", "need one without a capacity, so that every task has somewhere to go")
        gap_s = 1 / self.workload.rate_per_s
        if self.timeout_s > MOST_IN_FLIGHT * gap_s:
            raise InvalidInput("timeout_s", f"must be over before {MOST_IN_FLIGHT:,} more tasks have arrived")
        if self.workload.burst > 1 and self.workload.burst_s < gap_s / MOST_EVENTS:
            raise InvalidInput("workload.burst_s", f"must be at least {gap_s / MOST_EVENTS:g} at this rate")
        for index, target in enumerate(self.targets):
            if (others := target.others) and gap_s / MOST_EVENTS > min(
                others.on_s, target.work_s / target.workers / others.load
            ):
                cause = f"must bring at most {MOST_EVENTS} jobs or spells for each task of the workload"
                raise InvalidInput(path("targets", index, "others"), cause)
        return self

    def problem(self) -> Json:
        defining = {"levels", "choices", "min", "max", "targets"}
        return self.terms() | {
            "targets": [
                {"id": each.id, "capacity": each.capacity} if each.capacity else each.id for each in self.targets
            ],
            "knobs": {name: knob.model_dump(include=defining, exclude_none=True) for name, knob in self.knobs.items()},
            "failure_cost": self.failure_cost,
            **({"timeout_s": self.timeout_s} if self.told.timeout else {}),
        }
