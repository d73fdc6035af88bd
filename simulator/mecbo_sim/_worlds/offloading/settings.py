"""An offloading scenario's file: its tables, the checks between them, and its data files."""

from functools import cached_property
from typing import Annotated, Literal, Self, get_args

from pydantic import BeforeValidator, Field, SerializeAsAny, model_validator

from mecbo import InvalidInput
from mecbo.offloading import MAX_BUDGETS, MAX_LINKS
from mecbo.typing import Floats
from mecbo.validation import parse, path, quote, require_known
from mecbo_sim._worlds.base import Scenario, Share
from mecbo_sim._worlds.data import Positions, Traces, read_positions, read_traces
from mecbo_sim._worlds.offloading import held_out_laws, laws, tables
from mecbo_sim._worlds.offloading.laws import Law, Loss

LAWS: dict[str, type[Law]] = {
    get_args(law.model_fields["kind"].annotation)[0]: law
    for module in (laws, held_out_laws)
    for law in Law.__subclasses__()
    if law.__module__ == module.__name__
}
# A refusal names only these, since the kind of a held-out law would give it away.
DOCUMENTED = [kind for kind, law in LAWS.items() if law.__module__ == laws.__name__]


def _read_law(table: object) -> object:
    if not isinstance(table, dict):
        return table
    kind = table.get("kind")
    if not isinstance(kind, str) or kind not in LAWS:
        given = f", not {quote(kind)}" if "kind" in table else ""
        raise InvalidInput("kind", f"must be one of {', '.join(DOCUMENTED)}{given}")
    return parse(LAWS[kind], table)


AnyLaw = Annotated[SerializeAsAny[Law], BeforeValidator(_read_law)]


class OffloadingSettings(Scenario):
    kind: Literal["offloading"]
    drift: Share = 0.2  # η
    devices: tables.Devices = tables.Devices()
    stations: tables.Stations = tables.Stations()
    radio: tables.Radio = tables.Radio()
    data: tables.Data = tables.Data()
    laws: list[AnyLaw] = []
    measurement: tables.Measurement = tables.Measurement()
    changes: list[tables.Change] = []
    budgets: Annotated[list[tables.Budget], Field(max_length=MAX_BUDGETS)] = []
    guardrail: tables.Guardrail | None = None
    warm_start: tables.WarmStart = tables.WarmStart()

    def notes(self) -> list[str]:
        if self.data.traces:
            return [
                f"Signal strengths are replayed from {len(self.traces or ())} logs in {self.data.traces}.",
                *self._logs.readings,
            ]
        if self.data.sites:
            return [
                f"Stations stand at sites from {self.data.sites}, and devices at positions from {self.data.users}.",
                *(each.reading for each in self._places),
            ]
        return {
            "traces": ["Signal strengths are generated, not measured. Give --traces DIR to replay real logs."],
            "urban": ["Positions are generated, not real. Give --sites FILE --users FILE to use real ones."],
        }.get(self.radio.model, [])

    @cached_property
    def device_names(self) -> list[str]:
        return [f"d{m}" for m in range(1, self.devices.count + 1)]

    @cached_property
    def station_names(self) -> list[str]:
        return [f"s{n}" for n in range(1, self.stations.count + 1)]

    @property
    def loss(self) -> Loss | None:
        return self.laws[-1] if self.laws and isinstance(self.laws[-1], Loss) else None

    @property
    def radio_model(self) -> str:
        """Data files bring the model that suits them."""
        return "traces" if self.data.traces else "urban" if self.data.sites else self.radio.model

    @property
    def noise_w(self) -> float:
        return self.radio.noise_w or (1e-10 if self.radio_model == "free-space" else 1e-12)

    @cached_property
    def positions(self) -> tuple[Floats, Floats] | None:
        """The sites and the users in the data files, as latitude and longitude."""
        if not (self.data.sites and self.data.users):
            return None
        sites, users = (each.degrees for each in self._places)
        for file, found, needed, noun in (
            (self.data.sites, len(sites), self.stations.count, "stations"),
            (self.data.users, len(users), self.devices.count, "devices"),
        ):
            if found < needed:
                raise InvalidInput(file, f"holds {found} positions, but the scenario has {needed} {noun}")
        return sites, users

    @cached_property
    def traces(self) -> list[Floats] | None:
        return self._logs.dbm or None

    @cached_property
    def _places(self) -> list[Positions]:
        return [read_positions(file) for file in (self.data.sites, self.data.users) if file]

    @cached_property
    def _logs(self) -> Traces:
        return read_traces(self.data.traces, self.columns) if self.data.traces else Traces([], [])

    def absent(self, slot: int) -> set[str]:
        """The devices and stations that are not part of the network in this slot."""
        gone: set[str] = set()
        changes = sorted(self.changes, key=lambda change: change.slot)
        for change in reversed(changes):
            gone = gone - set(change.leave) | set(change.join)
        for change in changes:
            if change.slot <= slot:
                gone = gone - set(change.join) | set(change.leave)
        return gone

    @model_validator(mode="after")
    def _check(self) -> Self:
        devices, stations = self.devices.count, self.stations.count
        if devices * stations > MAX_LINKS:
            raise InvalidInput("devices.count", f"devices times stations must be at most {MAX_LINKS}")
        distances = self.radio.distances_m
        if distances is not None and [len(row) for row in distances] != [stations] * devices:
            raise InvalidInput("radio.distances_m", f"must have {devices} rows of {stations}: one for each device")
        for knob in ("power_w", "cpu_hz"):
            if any(each.low < 1e-18 or each.high > 1e18 for each in getattr(self.devices, knob)):
                raise InvalidInput(f"devices.{knob}", "must lie between 1e-18 and 1e+18")
        for index, outage in enumerate(self.stations.outages):
            require_known([outage.station], self.station_names, path("stations.outages", index, "station"), "station")
        for index, budget in enumerate(self.budgets):
            require_known(budget.devices or (), self.device_names, path("budgets", index, "devices"), "device")
        for index, law in enumerate(self.laws[:-1]):
            if isinstance(law, Loss):
                raise InvalidInput(
                    path("laws", index), "a loss must be the last law, since it stands for the whole cost"
                )
        self._check_changes()
        return self

    def _check_changes(self) -> None:
        parts = {*self.device_names, *self.station_names}
        for index, change in enumerate(self.changes):
            where = path("changes", index)
            require_known(change.join + change.leave, parts, where, "device or station")
            if both := set(change.join) & set(change.leave):
                raise InvalidInput(where, f"{quote(min(both))} cannot join and leave in one slot")
            if any(self.absent(slot) >= set(self.device_names) for slot in (0, change.slot)):
                raise InvalidInput(where, "leaves the network with no device")
