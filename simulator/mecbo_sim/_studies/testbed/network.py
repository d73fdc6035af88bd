"""The links between the generator and the workers: shaped ones between network namespaces, or loopback.

The namespaces have no names. The kernel removes one, with its links and queues, when its last process ends, so
nothing is left behind however the testbed stops, and the machine's own network is never touched.
"""

import os
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack
from typing import NamedTuple

_WAYS_TO_ISOLATE = (["unshare", "--net"], ["unshare", "--user", "--map-root-user", "--net"])
_PORT = 8000


def search_path() -> str:
    """Debian keeps nginx, HAProxy and tc in folders that are not on an ordinary user's path."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])


def find_isolation() -> tuple[list[str], str]:
    """The command that runs a program in a new network namespace; or none, and why."""
    if missing := [name for name in ("unshare", "nsenter", "ip", "tc") if not shutil.which(name, path=search_path())]:
        return [], f"{' and '.join(missing)} not found; on Debian, run: apt install util-linux iproute2"
    check = f"ip link add near type veth peer name far && tc qdisc add dev near root {' '.join(_token_bucket(1))}"
    for command in _WAYS_TO_ISOLATE:
        tried = subprocess.run(
            [*command, "sh", "-c", check], capture_output=True, text=True, env=os.environ | {"PATH": search_path()}
        )
        if tried.returncode == 0:
            return command, ""
    return [], f"cannot make a namespace with a shaped link: {tried.stderr.strip()}"


class Host(NamedTuple):
    """Where a worker listens. `enter` is the command that runs a program there, and `link` our end of its link."""

    address: str
    port: int
    enter: tuple[str, ...] = ()
    link: str | None = None

    @property
    def url(self) -> str:
        return f"http://{self.address}:{self.port}"

    def shape(self, mbit: float) -> None:
        """Limit both directions. Loopback is left alone."""
        if self.link:
            _run("tc", "qdisc", "replace", "dev", self.link, "root", *_token_bucket(mbit))
            _run(*self.enter, "tc", "qdisc", "replace", "dev", "eth0", "root", *_token_bucket(mbit))


def loopback_host(stack: ExitStack) -> Host:
    """On Linux its port stays reserved, so that no other program gets it while its server is dead."""
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    host = Host(*holder.getsockname())
    if sys.platform != "linux":
        holder.close()
    return host


def linked_hosts(stack: ExitStack, count: int) -> list[Host]:
    """Each in a namespace of its own, with a veth pair to this process's, which must be new."""
    if [name for _, name in socket.if_nameindex() if name != "lo" and _is_up(name)]:
        raise RuntimeError("The testbed makes links only in a network namespace of its own.")
    _run("ip", "link", "set", "lo", "up")
    return [_linked_host(stack, number) for number in range(count)]


def _is_up(link: str) -> bool:
    """Where tunnel modules are loaded, a new namespace starts with their devices, all down."""
    return bool(_run("ip", "link", "show", "dev", link, "up"))


def _linked_host(stack: ExitStack, number: int) -> Host:
    # An idle process keeps the namespace while its worker is dead, as a machine outlives a crashed program.
    command = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
    keeper = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
    stack.callback(keeper.kill)
    if not (keeper.stdout and keeper.stdout.readline()):
        raise RuntimeError("A worker's network namespace could not be made.")
    enter, link, subnet = ("nsenter", "--target", str(keeper.pid), "--net"), f"worker{number}", f"10.0.{number}"
    _run("ip", "link", "add", link, "type", "veth", "peer", "name", "eth0", "netns", str(keeper.pid))
    for there, device, address in (((), link, f"{subnet}.1/24"), (enter, "eth0", f"{subnet}.2/24")):
        _run(*there, "ip", "address", "add", address, "dev", device)
        _run(*there, "ip", "link", "set", device, "up")
    return Host(f"{subnet}.2", _PORT, enter, link)


def _token_bucket(mbit: float) -> list[str]:
    return ["tbf", "rate", f"{mbit:g}mbit", "burst", "4kb", "limit", "256kb"]


def _run(*command: str) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
