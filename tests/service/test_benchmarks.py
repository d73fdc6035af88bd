"""The service's benchmarks run, on tiny sizes. Nothing here depends on how long anything takes."""

import csv
from pathlib import Path

from typer.testing import CliRunner

from mecbo_sim._cli import app


def test_neighbours_and_history_measure_every_target(tmp_path, postgres_url):
    line = ["bench", "neighbours", "history", "--quick", "--slots", "4", "--postgres", postgres_url]
    said = CliRunner().invoke(app, [*line, "--jobs", "1", "--out", str(tmp_path)], catch_exceptions=False).output
    with Path(said.rpartition("Data:")[2].strip(), "claims.csv").open(encoding="utf-8") as file:
        claims = list(csv.DictReader(file))
    assert [claim["part"] for claim in claims] == ["neighbours"] * 4 + ["history"] * 4
    assert all(float(claim["measured"]) > 0 for claim in claims)
