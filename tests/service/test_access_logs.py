"""Logs that nginx and HAProxy really wrote warm-start a deployment, over HTTP and by the command."""

import gzip
import io
import os
import shutil
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest
from openpyxl import Workbook
from typer.testing import CliRunner

from mecbo import InvalidInput
from mecbo.hosting import read_problem
from mecbo_api import Client
from mecbo_api._cli import app

PROBLEM = {"kind": "tasks", "targets": ["fast", "slow", "broken"]}
SLOW_S, REQUESTS = 0.1, 12
COMBINED = (
    '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent "$http_referer" "$http_user_agent"'
)
FORMATS = {
    "bare": f"'{COMBINED} $upstream_addr $upstream_response_time'",
    "keys": f"""'{COMBINED} rt=$request_time ua="$upstream_addr" '"""
    """ 'upstream_status="$upstream_status" urt="$upstream_response_time"'""",
    "tabs": r"'$msec\t$status\t$upstream_addr\t$upstream_response_time'",
    "json": """escape=json '{"time":"$time_iso8601","status":$status,"upstream_addr":"$upstream_addr",'"""
    """ '"upstream_response_time":"$upstream_response_time"}'""",
}
COLUMNS = {
    "bare": {"target": "10", "delay_s": "11"},
    "keys": {"target": "ua"},
    "tabs": {"target": "3", "delay_s": "4", "outcome": "2"},
    "json": {},
}


class Worker(BaseHTTPRequestHandler):
    def do_GET(self):
        time.sleep(SLOW_S * (self.server.name == "slow"))
        self.send_response(500 if self.server.name == "broken" else 200)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def workers():
    """Each target by its address."""
    with ExitStack() as stack:
        names = {}
        for name in PROBLEM["targets"]:
            server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Worker))
            server.name = names[f"127.0.0.1:{server.server_port}"] = name
            threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
            stack.callback(server.shutdown)
        yield names


@contextmanager
def running(program, arguments, config, folder):
    """`config` is given the path of the socket to listen on. Yields a client."""
    if not (found := shutil.which(program, path=os.environ["PATH"] + ":/usr/sbin")):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{program} is not installed")
    (folder / "config").write_text(config(front := str(folder / "s")))
    with (folder / "stdout").open("w") as out, subprocess.Popen([found, *arguments], cwd=folder, stdout=out) as process:
        try:
            # No trial connection: in TCP mode it would take a worker's turn, and a line of the log.
            for _ in range(1500):
                if process.poll() is not None or os.path.exists(front):
                    break
                time.sleep(0.02)
            transport = httpx.HTTPTransport(uds=front, verify=False, retries=6)  # between its bind and its listen
            with httpx.Client(transport=transport, base_url="http://front", timeout=30) as client:
                yield client
        finally:
            process.terminate()


def once_written(path, mark, count):
    """A line is written just after its answer is sent."""
    for _ in range(1500):
        if path.read_bytes().count(mark) >= count:
            break
        time.sleep(0.02)
    return path.read_bytes()


@pytest.fixture(scope="module")
def nginx_logs(workers, tmp_path_factory):
    folder = tmp_path_factory.mktemp("nginx")
    logs = "".join(f"log_format {name} {form}; access_log {name}.log {name};" for name, form in FORMATS.items())
    temporary = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    servers = "".join(f"server {address} max_fails=0;" for address in workers)

    def config(front):
        return f"""daemon off; master_process off; pid pid; events {{}}
        http {{ {logs} {temporary} upstream workers {{ {servers} }}
          server {{ listen unix:{front}; location /static {{ return 204; }}
            location / {{ proxy_pass http://workers; proxy_next_upstream http_500; }} }} }}"""

    with running("nginx", ["-p", ".", "-e", "stderr", "-c", "config"], config, folder) as client:
        for path in ["/static", *["/infer?q=a b"] * REQUESTS]:
            assert client.get(path, headers={"User-Agent": 'cam "1", v=2 | x'}).is_success
        return {name: once_written(folder / f"{name}.log", b"\n", REQUESTS + 1) for name in FORMATS}


@pytest.fixture(scope="module", params=["mode http\n option httplog", "mode tcp\n option tcplog"])
def haproxy_log(request, workers, tmp_path_factory):
    folder = tmp_path_factory.mktemp("haproxy")
    servers = "".join(f" server {name} {address}\n" for address, name in workers.items())

    def config(front):
        timeouts = "".join(f" timeout {part} 30s\n" for part in ("client", "connect", "server"))
        head = f"global\n maxconn 50\nlisten web\n bind {front}\n log stdout local0\n option dontlognull\n"
        return f"{head} {request.param}\n balance roundrobin\n{timeouts}{servers}"

    with running("haproxy", ["-db", "-f", "config"], config, folder) as client:
        for _ in range(REQUESTS):
            client.get("/infer", headers={"Connection": "close"})
        return once_written(folder / "stdout", b" web/", REQUESTS), "http" in request.param


def by_target(log):
    return {name: [task.feedback for task in log if task.decision["target"] == name] for name in PROBLEM["targets"]}


def check_delays(told):
    assert all(0.9 * SLOW_S <= each["metrics"]["delay_s"] < 60 for each in told["slow"])
    assert min(each["metrics"]["delay_s"] for each in told["fast"]) < min(e["metrics"]["delay_s"] for e in told["slow"])


@pytest.mark.parametrize("form", FORMATS)
def test_each_of_nginx_s_attempts_is_a_task(nginx_logs, workers, form):
    log = read_problem(PROBLEM).read_log(nginx_logs[form], COLUMNS[form], workers)
    told = by_target(log)
    assert [each["outcome"] for each in told["fast"] + told["slow"]] == ["ok"] * REQUESTS
    assert {each["outcome"] for each in told["broken"]} == {"error"}
    check_delays(told)
    assert abs(log[0].context["time_s"] - time.time()) < 3600
    assert "Left out 1 request" in str(log.reading)


def test_the_messages_show_how_to_choose(nginx_logs, workers):
    problem = read_problem(PROBLEM)
    with pytest.raises(InvalidInput, match=r"field 10 = '127\.0\.0\.1:.*choose with --column target=TITLE"):
        problem.read_log(nginx_logs["bare"])
    with pytest.raises(InvalidInput, match=r"names no target.*'127\.0\.0\.1:.*--alias TARGET=UPSTREAM"):
        problem.read_log(nginx_logs["json"])


def test_haproxy_s_own_formats_need_no_choices(haproxy_log):
    data, has_status = haproxy_log
    told = by_target(read_problem(PROBLEM).read_log(data))
    assert list(map(len, told.values())) == [REQUESTS // 3] * 3
    assert {each["outcome"] for each in told["broken"]} == {"error" if has_status else "ok"}
    check_delays(told)


def test_the_command_warm_starts_a_deployment(nginx_logs, workers, server, deployment_id, tmp_path):
    (file := tmp_path / "access.log.2.gz").write_bytes(gzip.compress(nginx_logs["keys"]))
    flags = ["--column", "target=ua", *(f"--alias={name}={address}" for address, name in workers.items())]
    with Client(server.url) as client:
        client.create(deployment_id, PROBLEM)
        said = CliRunner().invoke(app, ["logs", deployment_id, str(file), "--url", server.url, *flags]).output
        assert "'urt' as metrics.delay_s" in said
        again = client.learn_log(deployment_id, nginx_logs["keys"], columns={"target": "ua"}, aliases=workers)
        assert (again["learned"], again["slots"]) == (0, client.get(deployment_id)["observations"])
        assert client.suggest(deployment_id)["decision"]["target"] != "broken"


def test_a_workbook_over_http(http, deployment_id):
    book = Workbook()
    for row in (["time", "node", "delay_ms", "note"], [1, "fast", 20, "a"], [2, "slow", 300]):
        book.active.append(row)
    book.save(data := io.BytesIO())
    http.post("/deployments", json={"id": deployment_id, "problem": PROBLEM}).raise_for_status()
    for query, cause in (("column=node", "must be FIELD=TITLE"), ("colum=a=b", "is not a known parameter")):
        answer = http.post(f"/deployments/{deployment_id}/logs?{query}", content=data.getvalue())
        assert (answer.status_code, cause in answer.json()["detail"]) == (422, True)
    assert http.post(f"/deployments/{deployment_id}/logs?column=target=node", content=data.getvalue()).json() == {
        "deployment": deployment_id,
        "slots": 2,
        "learned": 2,
        "used": {"time": "time", "target": "node", "metrics.delay_s": "delay_ms"},
        "passed_over": ["note"],
        "notes": [
            "'delay_ms' was converted from ms to s.",
            "No outcome or status was found, so every task counts as ok.",
        ],
    }
