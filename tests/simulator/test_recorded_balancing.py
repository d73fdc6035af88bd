"""Load balancing on recorded demand and prices."""

import csv
from datetime import datetime, timedelta

import numpy as np
import pytest
from typer.testing import CliRunner

from mecbo import InvalidInput
from mecbo_sim import load_scenario
from mecbo_sim._cli import app
from support.public_data import PUBLIC, needs_public_data


def write(path, start, minutes, values):
    times = (datetime.fromisoformat(start) + timedelta(minutes=minutes * k) for k in range(len(values)))
    rows = (f"{time},{value}" for time, value in zip(times, values, strict=True) if value is not None)
    path.write_text("\n".join(["timestamp,value", *rows]))
    return path


def replayed(settings, count, seed=0):
    """Each slot's arrivals at the front ends, and prices at the centres."""
    world = load_scenario("datacentres", {"preview": True, **settings}).world(seed)
    contexts = [world.step() for _ in range(count)]
    arrivals = [[context["arrivals"][f"front{j}"] for j in range(1, 7)] for context in contexts]
    prices = [[context["costs"][f"centre{k}-serve"]["linear"] for k in range(1, 4)] for context in contexts]
    return np.array(arrivals), np.array(prices)


def test_demand_is_averaged_by_slot_scaled_to_the_network_and_keeps_its_time_of_day(tmp_path):
    hours = [(15 + half // 2) % 24 for half in range(2 * 80)]
    file = write(tmp_path / "a.csv", "2024-03-01 15:00", 30, [1e6 * (h + k % 2) for k, h in enumerate(hours)])
    arrivals, _ = replayed({"data.arrivals": file}, 100)
    assert arrivals == pytest.approx(np.tile(25 * (np.arange(100) % 24 + 0.5) / 12, (6, 1)).T)


def test_prices_are_dealt_out_as_they_are_with_gaps_filled(tmp_path):
    write(tmp_path / "a.csv", "2024-03-01 00:00", 60, [-5, None, None, 10])
    write(tmp_path / "b.csv", "2024-03-01 00:00", 60, [7, 7])
    (tmp_path / "LICENSE.txt").write_text("Not a table.")
    arrivals, prices = replayed({"data.prices": tmp_path}, 4)
    assert [sorted(centre) for centre in prices.T.tolist()] == [[-5, 0, 5, 10], [7] * 4, [-5, 0, 5, 10]]
    assert (arrivals == replayed({}, 4)[0]).all()
    assert load_scenario("datacentres", {"data.prices": tmp_path}).notes() == [
        "Demand is generated, not recorded. Give --arrivals PATH to replay a recording.",
        "Prices are replayed from a.csv, b.csv.",
        "a.csv and 1 more: Used 'value' as price, 'timestamp' as time.",
    ]


def test_each_seed_replays_other_days(tmp_path):
    file = write(tmp_path / "a.csv", "2024-03-01 00:00", 60, list(range(24 * 50)))
    first, again, other = (replayed({"data.prices": file}, 2, seed)[1] for seed in (0, 0, 1))
    assert (first == again).all()
    assert (first != other).any()
    assert (first[0] % 24 == 0).all()


@pytest.mark.parametrize(
    ("minutes", "values", "message"),
    [
        (60, [1, -2, 3], "holds -2, but arrivals cannot be negative"),
        (60, [0, 0, 0], "every value is zero"),
        (60, [1, 1e40], r"holds 1e\+40, which is beyond"),
        (1, [1, 2, 3], "must cover from 2 to 10000000 slots of 3600 s, not 1; slot_s sets their length"),
    ],
)
def test_a_recording_that_cannot_be_replayed_is_named(tmp_path, minutes, values, message):
    file = write(tmp_path / "a.csv", "2024-03-01 00:00", minutes, values)
    with pytest.raises(InvalidInput, match=rf"a\.csv: .*{message}"):
        replayed({"data.arrivals": file}, 1)


def test_a_folder_with_no_table_is_refused(tmp_path):
    with pytest.raises(InvalidInput, match=r"holds no \.csv"):
        replayed({"data.prices": tmp_path}, 1)


@needs_public_data
def test_run_drives_a_server_on_the_public_recordings(server, tmp_path):
    files = "--arrivals", PUBLIC / "arrivals" / "nyc_taxi.csv", "--prices", next((PUBLIC / "prices").glob("*_DE_*"))
    words = ["run", "datacentres", "--slots", 48, "--url", server.url, "--out", tmp_path, *files]
    said = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).output
    assert "Demand is replayed from nyc_taxi.csv." in said
    with next(tmp_path.glob("*.csv")).open() as file:
        rows = list(csv.DictReader(file))
    cost = {
        name: sum(float(row["cost"]) for row in rows if row["decided_by"] == name)
        for name in ("offline", "per-slot", "proportional", "auto")
    }
    assert 0 < cost["offline"] < cost["per-slot"] < cost["proportional"]
    regret = sum(float(row["regret"]) for row in rows if row["decided_by"] == "auto")
    assert regret == pytest.approx(cost["auto"] - cost["per-slot"])
