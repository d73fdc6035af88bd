"""`mecbo-sim scenarios`."""

import sys
from typing import Annotated

from mecbo_sim._cli.options import argument
from mecbo_sim._report.terminal import print_table
from mecbo_sim._runs.summary import Table
from mecbo_sim._worlds.catalog import find_scenario, read_toml, shipped_scenarios


def scenarios(
    name: Annotated[str | None, argument("NAME")] = None,
) -> None:
    """List the shipped scenarios, or print one to copy: mecbo-sim scenarios battery > mine.toml"""

    if name is not None:
        sys.stdout.buffer.write(find_scenario(name).read_bytes())
        return
    files = {name: read_toml(path) for name, path in shipped_scenarios().items()}
    rows = [(name, file["kind"], file["description"]) for name, file in files.items()]
    print_table(Table(["Scenario", "Kind", "Description"], rows, text_columns=3))
