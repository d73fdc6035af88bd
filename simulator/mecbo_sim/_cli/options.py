"""The options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from mecbo.typing import Json

RESULTS = Path("mecbo-results")


def option(metavar: str | None, text: str, *names: str, **more: Any) -> Any:
    return Option(*names, help=text, metavar=metavar, show_default=False, **more)


def argument(metavar: str) -> Any:
    """The command's own help describes it, since Typer's list of arguments shows Python's types."""
    return Argument(metavar=metavar, hidden=True)


def given(**values: object) -> Json:
    return {key: value for key, value in values.items() if value is not None}


Out = Annotated[Path, option("DIR", f"Where the results go. Default: {RESULTS}.")]
FirstSeed = Annotated[int, option("N", "The first seed. Default: 0.", min=0, max=2**31)]
Quick = Annotated[bool, option(None, "Every experiment, on few seeds.", "--quick")]
Seeds = Annotated[int | None, option("N", "Runs of each contender.", min=1, max=100_000)]
Slots = Annotated[int | None, option("N", "Cut every run short, to try a command out.", min=2)]
Jobs = Annotated[int, option("N", "Processes. Default: 0, for one a core.", min=0, max=1024)]
Scheduler = Annotated[str | None, option("ADDRESS", "Work the runs out on this Dask scheduler.")]
Fresh = Annotated[bool, option(None, "Work out again the runs that were kept.", "--fresh")]
Sites = Annotated[Path | None, option("FILE", "Real stations' latitudes and longitudes.")]
Users = Annotated[Path | None, option("FILE", "Real devices' latitudes and longitudes.")]
Traces = Annotated[Path | None, option("DIR", "Real logs with an RSRP column.")]
RoundTrips = Annotated[Path | None, option("PATH", "The Seattle round trips, for tasks.")]
EdgeAi = Annotated[Path | None, option("FILE", "The measured edge-ai table, for tasks.")]
Arrivals = Annotated[Path | None, option("PATH", "Recorded demand, for load balancing.")]
Prices = Annotated[Path | None, option("PATH", "Recorded prices, for load balancing.")]
PriceColumn = Annotated[str | None, option("TITLE", "The column of --prices to read.")]
ArrivalsColumn = Annotated[str | None, option("TITLE", "The column of --arrivals; rows counts them.")]
SignalColumn = Annotated[str | None, option("TITLE", "The column of --traces to read.")]
TimeColumn = Annotated[str | None, option("TITLE", "The column of times in those files.")]
