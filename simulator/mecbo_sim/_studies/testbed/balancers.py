"""nginx and HAProxy, set up as a careful operator would: kept connections, tight timeouts, retries, failure detection.

Both get the attempts and timeouts that mecbo's transport gets, and both are told that the POST is safe to repeat.
"""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from mecbo_sim._studies.testbed.network import Host, loopback_host, search_path
from mecbo_sim._studies.testbed.plan import ANSWER_TIMEOUT_S, ATTEMPTS, CONNECT_TIMEOUT_S, WorkerPlan

_CONNECT, _ANSWER = (f"{1000 * seconds:.0f}ms" for seconds in (CONNECT_TIMEOUT_S, ANSWER_TIMEOUT_S))
_START_S = 30

Upstreams = Sequence[tuple[Host, int]]
"""Each worker's host and weight."""


def nginx_config(front: Host, upstreams: Upstreams) -> str:
    """The free nginx has no active checks. It rests a server after a failure, and then tries it with one request."""
    servers = "\n    ".join(
        f"server {host.address}:{host.port} weight={weight} max_fails=1 fail_timeout=5s;" for host, weight in upstreams
    )
    folders = " ".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    return f"""\
{"user root root;" if os.geteuid() == 0 else ""}
daemon off;
pid nginx.pid;
error_log stderr crit;
worker_processes 1;
events {{ worker_connections 1000; }}
http {{
  access_log off;
  {folders}
  client_body_buffer_size 1m;
  keepalive_requests 1000000;
  upstream workers {{
    least_conn;
    {servers}
    keepalive 64;
  }}
  server {{
    listen {front.address}:{front.port};
    location / {{
      proxy_pass http://workers;
      proxy_http_version 1.1;
      proxy_set_header Connection "";
      proxy_connect_timeout {_CONNECT};
      proxy_send_timeout {_ANSWER};
      proxy_read_timeout {_ANSWER};
      proxy_next_upstream error timeout http_500 http_502 http_503 http_504 non_idempotent;
      proxy_next_upstream_tries {ATTEMPTS};
    }}
  }}
}}
"""


def haproxy_config(front: Host, upstreams: Upstreams) -> str:
    """It repeats only a request that fits in one buffer, so the buffers are larger than any frame."""
    servers = "\n  ".join(
        f"server w{n} {host.address}:{host.port} weight {weight}" for n, (host, weight) in enumerate(upstreams)
    )
    return f"""\
global
  nbthread 1
  maxconn 400
  tune.bufsize 262144
listen workers
  bind {front.address}:{front.port}
  mode http
  balance leastconn
  http-reuse always
  option http-buffer-request
  timeout client 30s
  timeout connect {_CONNECT}
  timeout server {_ANSWER}
  retries {ATTEMPTS - 1}
  retry-on all-retryable-errors
  option redispatch 1
  option httpchk GET /health
  timeout check 250ms
  default-server check inter 250ms fall 2 rise 2 observe layer7 error-limit 1 on-error fail-check
  {servers}
"""


class Balancer(NamedTuple):
    program: str
    config: Callable[[Host, Upstreams], str]
    arguments: tuple[str, ...]
    """They end where the configuration's path goes."""

    def find(self) -> str | None:
        return shutil.which(self.program, path=search_path())

    def version(self) -> str:
        said = subprocess.run([self.find() or self.program, "-v"], capture_output=True, text=True)
        found = re.search(r"\d+\.\d+\.\d+", said.stdout + said.stderr)
        return found[0] if found else ""

    def start(self, stack: ExitStack, folder: Path, upstreams: Upstreams) -> str:
        """Returns its URL, once it listens."""
        front, path = loopback_host(stack), folder / f"{self.program}.conf"
        path.write_text(self.config(front, upstreams))
        command = [self.program, *self.arguments, str(path)]
        process = stack.enter_context(
            subprocess.Popen(command, cwd=folder, stdin=subprocess.DEVNULL, stdout=sys.stderr)
        )
        stack.callback(process.terminate)
        until = time.monotonic() + _START_S
        while process.poll() is None and time.monotonic() < until:
            with socket.socket() as probe:
                if probe.connect_ex((front.address, front.port)) == 0:
                    return front.url
            time.sleep(0.02)
        raise RuntimeError(f"{self.program} did not start.")


BALANCERS = {
    "nginx": Balancer("nginx", nginx_config, ("-p", ".", "-e", "stderr", "-c")),
    "HAProxy": Balancer("haproxy", haproxy_config, ("-db", "-f")),
}


def true_weights(workers: Sequence[WorkerPlan]) -> Mapping[str, int]:
    """In proportion to each healthy worker's capacity, as an operator who had measured them would set them."""
    capacity = {each.name: each.slots / each.task_s for each in workers}
    return {name: round(12 * value / max(capacity.values())) for name, value in capacity.items()}
