"""Times the dashboard's calls on a large store: python tests/dashboard/measure.py [EMPTY_DATABASE_URL]"""

import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from statistics import median

import httpx

sys.path.insert(0, str(Path(__file__).parents[1]))

from mecbo_api._process import local_server
from mecbo_api._store.opening import open_database
from support.growth import lengthen_sealed, multiply

SHORT, LONG, DEPLOYMENTS = 1_000, 100_000, 10_000
TASKS = 1_000_000
PRIVATE = "/_dashboard/deployments"


def time_call(http, label, path, repeats=9):
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        size = len(http.get(path).raise_for_status().content)
        seconds.append(time.perf_counter() - started)
    print(f"{label:<42}{seconds[0] * 1000:>9.0f}{median(seconds) * 1000:>11.0f}{size / 1000:>9.0f}", flush=True)


def main(db=None):
    with (
        local_server("--log-level", "warning", db=db) as server,
        closing(open_database(server.db)) as database,
        httpx.Client(base_url=server.url, timeout=600, trust_env=False) as http,
        tempfile.TemporaryDirectory() as out,
    ):

        def play(scenario, slots):
            words = [
                "run",
                scenario,
                "--slots",
                str(slots),
                "--url",
                server.url,
                "--deployment",
                scenario,
                "--out",
                out,
            ]
            subprocess.run([sys.executable, "-m", "mecbo_sim", *words], check=True, stdout=subprocess.DEVNULL)

        def grow(id, slots):
            lengthen_sealed(database, id, slots)
            if not database.is_sqlite:
                with database.connect() as connection:  # as autovacuum would have, while the history grew
                    connection.exec_driver_sql("ANALYZE")

        play("unlike-servers", 500)
        print(f"{'Tasks':<42}{'first ms':>9}{'median ms':>11}{'kB':>9}")
        for tasks in (4 * SHORT, TASKS):
            grow("unlike-servers", tasks)
            time_call(http, f"Charts of {tasks:,} tasks", f"{PRIVATE}/unlike-servers/timeline")
        time_call(http, "One decision, opened", "/deployments/unlike-servers/history/500000")
        play("stadium", 150)
        print(f"{'200 devices':<42}{'first ms':>9}{'median ms':>11}{'kB':>9}")
        time_call(http, "What it has learned", "/deployments/stadium")
        for slots in (SHORT, LONG):
            grow("stadium", slots)
            time_call(http, f"Charts of {slots:,} slots", f"{PRIVATE}/stadium/timeline")
        time_call(http, "Charts of the last 100", f"{PRIVATE}/stadium/timeline?latest=100")
        time_call(http, "A poll that finds no change", f"{PRIVATE}/stadium")
        time_call(http, f"History CSV of {LONG:,} slots", f"{PRIVATE}/stadium/history.csv", 1)
        time_call(http, "Decisions CSV of 1,000 slots", f"{PRIVATE}/stadium/history.csv?rows=decisions&latest=1000", 1)
        multiply(database, "stadium", [f"cell-{number}" for number in range(1, DEPLOYMENTS)])
        for label, query in (("first page", ""), ("last page", "page=200"), ("a search", "search=999")):
            time_call(http, f"List of {DEPLOYMENTS:,} deployments, {label}", f"{PRIVATE}?{query}")
        time_call(http, f"/metrics of {DEPLOYMENTS:,} deployments", "/metrics")


if __name__ == "__main__":
    main(*sys.argv[1:])
