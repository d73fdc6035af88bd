"""Readers of real input: positions, signal traces, arrivals and prices. No result depends on the order of rows."""

from mecbo_sim._data._folders import table_files
from mecbo_sim._data._positions import read_positions
from mecbo_sim._data._series import read_series
from mecbo_sim._data._traces import read_traces

__all__ = ["read_positions", "read_series", "read_traces", "table_files"]
