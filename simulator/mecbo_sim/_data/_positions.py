"""Where base stations and users are."""

from os import PathLike

import numpy as np

from mecbo.tables import Layout, read_file, read_numbers
from mecbo.typing import Floats


def _titles(*names: str) -> list[str]:
    return [f"{name} {unit}".strip() for name in names for unit in ("", "deg", "degrees")]


_LAYOUT = Layout(
    columns={"latitude": _titles("latitude", "lat"), "longitude": _titles("longitude", "lon", "lng", "long")},
    required=[["latitude"], ["longitude"]],
)


def read_positions(path: str | PathLike[str]) -> Floats:
    """Latitude and longitude in degrees, shape (n, 2), sorted from south to north and then from west to east."""
    table = read_file(path, _LAYOUT)
    latitude = read_numbers(table, "latitude", low=-90, high=90)
    longitude = read_numbers(table, "longitude", low=-180, high=180)
    return np.column_stack([latitude, longitude])[np.lexsort((longitude, latitude))]
