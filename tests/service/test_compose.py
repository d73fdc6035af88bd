"""The compose file's own commands and environment, run as local processes, and its nginx configuration in nginx.

Only addresses and paths are replaced. No image is built.
"""

import json
import os
import re
import shutil
import signal
import socket
import struct
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import httpx
import pytest
import yaml

from support.calls import assert_problem, cost_of, offloading, play, whole_history
from support.server import cluster, free_port, unavailable, wait_until

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
STAGES = re.split(r"(?m)^FROM ", (ROOT / "docker/Dockerfile").read_text().replace("\\\n", ""))[1:]
IMAGE_ENV = dict(re.findall(r"(MECBO_\w+)=(\S+)", STAGES[0]))
HEALTH_CHECK = json.loads(re.search(r"(?m)^HEALTHCHECK .* CMD (.*)", STAGES[0])[1])


def shut_down(process):
    """As Docker stops a container."""
    process.terminate()
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()


@pytest.fixture
def spawn(tmp_path):
    with ExitStack() as stack:

        def start(command, env=None):
            process = stack.enter_context(subprocess.Popen(command, env=env, cwd=tmp_path, stdin=subprocess.DEVNULL))
            stack.callback(shut_down, process)
            return process

        yield start


def environment(name, shell, **local):
    """What the service's container would have, given these variables in the shell that runs compose."""
    given = {
        variable: re.sub(r"\$\{(\w+):-(.*?)\}", lambda found: shell.get(found[1]) or found[2], value)
        for variable, value in SERVICES[name]["environment"].items()
    }
    outer = {variable: value for variable, value in os.environ.items() if not variable.startswith("MECBO_")}
    path = {"PATH": os.pathsep.join((str(Path(sys.executable).parent), os.environ["PATH"]))}
    return outer | path | IMAGE_ENV | given | local


def start_healthy(spawn, name, env):
    process = spawn(SERVICES[name]["command"], env)

    def is_healthy():
        assert process.poll() is None
        return answers(f"http://127.0.0.1:{env['MECBO_PORT']}/healthz")

    wait_until(is_healthy, 120)
    assert subprocess.run(HEALTH_CHECK, env=env).returncode == 0
    return process


def answers(url):
    with suppress(httpx.TransportError):
        return httpx.get(url, trust_env=False, verify=False).is_success


def test_the_image_has_what_the_services_rely_on():
    for stage in STAGES[:2]:
        assert re.findall(r"(?m)^USER (\S+)", stage)[-1] not in ("root", "0")
    copied = [source for line in re.findall(r"(?m)^COPY (.*) \S+$", STAGES[0]) for source in line.split()]
    for source in copied:
        assert (ROOT / source).exists()
        assert f"!{source}" in (ROOT / ".dockerignore").read_text().split()
    for service in SERVICES.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        assert "build" not in service or any(f" AS {service['build']['target']}\n" in stage for stage in STAGES)
    mounted = SERVICES["server"]["volumes"][0].split(":")[1]
    assert IMAGE_ENV["MECBO_DB"].startswith(f"sqlite:///{mounted}/")


@pytest.mark.parametrize("key", ["", "a-key-for-the-demo"], ids=["no key", "key"])
def test_the_demo(spawn, connect, sqlite_url, key):
    port, shell = free_port(), {"MECBO_API_KEY": key}
    env = environment("server", shell, MECBO_PORT=str(port), MECBO_DB=sqlite_url)
    assert subprocess.run(HEALTH_CHECK, env=env, capture_output=True).returncode == 1
    start_healthy(spawn, "server", env)
    url = f"http://127.0.0.1:{port}"
    statuses = [
        connect(url).get("/readyz", headers={"Host": host}).status_code for host in ("server:8000", "a.example")
    ]
    assert statuses == ([401, 401] if key else [200, 403])

    names = ["phones"] if key else ["phones", "fog"]
    commands = {name: [word.replace("http://server:8000", url) for word in SERVICES[name]["command"]] for name in names}
    devices = [spawn(command, environment(name, shell)) for name, command in commands.items()]
    http = connect(url, headers={"Authorization": f"Bearer {key}"} if key else {})

    def kinds_at_work():
        assert [each.poll() for each in devices] == [None] * len(devices)
        return {item["kind"] for item in http.get("/deployments").json()["items"] if item["observations"] >= 3}

    wait_until(lambda: kinds_at_work() == ({"offloading"} if key else {"offloading", "routing"}), 180)


def test_the_replicas_take_a_password_that_a_url_could_not_hold():
    password = "p@ss:w/rd%40?#"
    with cluster() as (host, _):
        host.sql(f"CREATE ROLE mecbo LOGIN PASSWORD '{password}'")
        host.sql("CREATE DATABASE mecbo OWNER mecbo")
        (host.data / "pg_hba.conf").write_text("host all all 127.0.0.1/32 scram-sha-256\n")
        host.crash()
        host.start()
        for given, code in ((password, 0), ("another", 1)):
            env = environment("replica-1", {"POSTGRES_PASSWORD": given})
            env["MECBO_DB"] = env["MECBO_DB"].replace("postgres:5432", f"127.0.0.1:{host.port}")
            assert subprocess.run(["mecbo", "keys", "list"], env=env, capture_output=True).returncode == code


def find_nginx():
    """The program, and whether it can look names up again as it runs."""
    nginx = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
    if nginx is None:
        unavailable("nginx is not installed")
    version = re.search(r"(\d+)\.(\d+)\.(\d+)", subprocess.run([nginx, "-v"], capture_output=True, text=True).stderr)
    return nginx, tuple(map(int, version.groups())) >= (1, 27, 3)


def start_nginx(spawn, folder, addresses, resolver="127.0.0.1:1", impatience="500ms"):
    nginx, resolves = find_nginx()
    text, port = (ROOT / SERVICES["nginx"]["volumes"][0].split(":")[0]).read_text(), free_port()
    local = {"/tmp/": f"{folder}/", "listen 8080": f"listen 127.0.0.1:{port}", "127.0.0.11": resolver}
    local["proxy_read_timeout 500ms"] = f"proxy_read_timeout {impatience}"
    local |= {f"{name}:{IMAGE_ENV['MECBO_PORT']}": address for name, address in addresses.items()}
    for ours, here in (local if resolves else local | {" resolve ": " "}).items():
        assert ours in text
        text = text.replace(ours, here)
    (folder / "nginx.conf").write_text(text)
    as_us = "user root;" if os.geteuid() == 0 else ""  # or its workers could not enter the test's folder
    spawn([nginx, "-e", "stderr", "-c", folder / "nginx.conf", "-g", f"daemon off; {as_us}"])
    wait_until(lambda: answers(f"http://127.0.0.1:{port}/healthz"))
    return f"http://127.0.0.1:{port}"


def test_a_frozen_replica_is_passed_over_and_a_slow_call_is_waited_for(spawn, serve, connect, sqlite_url, tmp_path):
    replicas = {name: serve(db=sqlite_url) for name in SERVICES["nginx"]["depends_on"]}
    addresses = {name: each.url.removeprefix("http://") for name, each in replicas.items()}
    url = start_nginx(spawn, tmp_path, addresses, impatience="2s")  # on a loaded machine, a quick call can take 500 ms
    http, frozen = connect(url, timeout=25), replicas["replica-1"].process.pid  # less than nginx's longer wait
    for id, pause_s in (("quick", 0), ("slow", 2.2)):
        controller = {"kind": "witness", "pause_s": pause_s}
        http.post("/deployments", json={"id": id, "problem": offloading(), "controller": controller}).raise_for_status()

    def slots(id, count):
        return [http.post("/suggest", json={"deployment": id}).raise_for_status().json()["slot"] for _ in range(count)]

    os.kill(frozen, signal.SIGSTOP)
    try:
        assert slots("quick", 6) == list(range(6))
    finally:
        os.kill(frozen, signal.SIGCONT)
    assert slots("slow", 1) == [0]
    assert slots("quick", 2) == [6, 7]
    assert http.get("/deployments/slow").json()["suggestions"] == 1

    export = http.get("/deployments/quick/export").content
    assert http.post("/deployments/import?id=copy", content=iter([export])).status_code == 201
    assert_problem(http.post("/deployments/import", content=bytes(33 * 2**20)), 422, "is not a file from")


def test_nginx_follows_a_replica_to_a_new_address(spawn, serve, sqlite_url, tmp_path):
    if not find_nginx()[1]:
        pytest.skip("this nginx is older than the compose file's, and looks names up only once")
    port, host = free_port(), ["127.0.0.2"]

    def answer_queries(resolver):
        with suppress(OSError):
            while True:
                query, asker = resolver.recvfrom(512)
                head = query[:2] + struct.pack(">5H", 0x8180, 1, 1, 0, 0)
                record = struct.pack(">3HIH", 0xC00C, 1, 1, 0, 4) + socket.inet_aton(host[0])
                resolver.sendto(head + query[12:] + record, asker)

    with socket.socket(type=socket.SOCK_DGRAM) as resolver:
        resolver.bind(("127.0.0.1", 0))
        threading.Thread(target=answer_queries, args=(resolver,), daemon=True).start()
        first = serve("--host", host[0], db=sqlite_url, port=port)
        names = {name: f"{name}:{port}" for name in SERVICES["nginx"]["depends_on"]}
        url = start_nginx(spawn, tmp_path, names, f"127.0.0.1:{resolver.getsockname()[1]}")
        first.process.kill()
        wait_until(lambda: not answers(f"{url}/healthz"))
        host[0] = "127.0.0.3"
        serve("--host", host[0], db=sqlite_url, port=port)
        wait_until(lambda: answers(f"{url}/healthz"))


def test_a_replica_dies_under_load_and_no_caller_notices(
    spawn, connect, postgres_url, tmp_path, unbroken, open_service
):
    ports = {name: free_port() for name in SERVICES["nginx"]["depends_on"]}
    local = {"MECBO_DB": postgres_url, "MECBO_LOG_LEVEL": "warning"}
    replicas = [
        start_healthy(spawn, name, environment(name, {}, MECBO_PORT=str(ports[name]), **local)) for name in ports
    ]
    http = connect(start_nginx(spawn, tmp_path, {name: f"127.0.0.1:{port}" for name, port in ports.items()}))
    stop, decisions = threading.Event(), {f"d{n}": [] for n in range(8)}

    def call(path, **body):
        """With no retry and no request id."""
        return http.post(path, json=body).raise_for_status().json()

    def client(id):
        call("/deployments", id=id, problem=offloading())
        while not stop.is_set():
            answer = call("/suggest", deployment=id)
            cost = cost_of(answer["decision"], answer["slot"])
            call("/observe", deployment=id, suggestion=answer["suggestion"], cost=cost)
            decisions[id].append(answer["decision"])

    with ThreadPoolExecutor(len(decisions)) as threads:
        running = [threads.submit(client, id) for id in decisions]

        def reach(slots):
            wait_until(lambda: min(map(len, decisions.values())) >= slots or any(each.done() for each in running), 120)

        try:
            reach(8)
            for port in ports.values():
                replica = connect(f"http://127.0.0.1:{port}")  # nginx rests it for 5 s if its first call was slow
                wait_until(lambda replica=replica: "mecbo_suggestions_total{" in replica.get("/metrics").text)
            replicas[0].kill()
            reach(max(map(len, decisions.values())) + 8)
        finally:
            stop.set()
        for each in running:
            each.result()

    unbroken.create("d", offloading())
    expected, store = play(unbroken, "d", max(map(len, decisions.values()))), open_service(postgres_url)
    for id, made in decisions.items():
        assert made == expected[: len(made)]
        assert [(item["decision"], item["status"]) for item in whole_history(store, id)] == [
            (d, "observed") for d in made
        ]

    assert_problem(http.post("/suggest", content=bytes(33 * 2**20)), 413)
    replicas[1].kill()
    replicas[1].wait()
    assert_problem(http.post("/suggest", json={"deployment": "d0"}), 503)
