"""The dispatcher's own HTTP, against servers that answer in every way that a proxy may."""

import asyncio
import shutil
import ssl
import subprocess
from contextlib import asynccontextmanager

import pytest

from mecbo_api import ApiError, Unavailable
from mecbo_api._client.transport import Transport
from support.server import unavailable

OK = b"HTTP/1.1 200 OK\r\n"
WHOLE = OK + b"Content-Length: 3\r\n\r\n[1]"


@asynccontextmanager
async def answering(reply, *, hang_up=False, tls=None):
    """Gives its port, and the heads of the requests on each connection. The reply goes a byte at a time."""

    async def serve(reader, writer):
        connections.append(heads := [])
        try:
            while not (heads and hang_up):
                heads.append((await reader.readuntil(b"\r\n\r\n")).decode())
                for byte in reply:
                    writer.write(bytes([byte]))
                    await writer.drain()
                    await asyncio.sleep(0)
        except (asyncio.IncompleteReadError, OSError):
            pass
        finally:
            writer.close()

    connections = []
    async with await asyncio.start_server(serve, "127.0.0.1", 0, ssl=tls) as server:
        yield server.sockets[0].getsockname()[1], connections


def call_twice(reply, url="http://127.0.0.1:{}", **options):
    async def main():
        async with answering(reply, **options) as (port, connections):
            transport = Transport(url.format(port), "key", 120, 0, direct=True)
            try:
                assert [await transport.json("GET", "/x") for _ in range(2)] == [[1], [1]]
            finally:
                await transport.close()
        return connections

    return asyncio.run(main())


@pytest.mark.parametrize(
    ("reply", "hang_up"),
    [
        (WHOLE, False),
        (b"HTTP/1.1 103 Early Hints\r\nLink: </>\r\n\r\n" + WHOLE, False),
        (OK + b"Transfer-Encoding: chunked\r\n\r\n1\r\n[\r\n2\r\n1]\r\n0\r\n\r\n", False),
        (OK + b"Connection: close\r\nContent-Length: 3\r\n\r\n[1]", True),
        (b"HTTP/1.0 200 OK\r\n\r\n[1]", True),
    ],
    ids=["a length", "a hint first", "chunks", "closing", "no length"],
)
def test_every_framing_is_read_and_a_connection_is_kept_if_it_may_be(reply, hang_up):
    connections = call_twice(reply, "http://127.0.0.1:{}/behind/", hang_up=hang_up)
    assert list(map(len, connections)) == ([1, 1] if hang_up else [2])
    assert connections[0][0].startswith("GET /behind/x HTTP/1.1\r\nHost: 127.0.0.1:")
    assert "\r\nAuthorization: Bearer key\r\n" in connections[0][0]


@pytest.mark.parametrize(
    "reply",
    [
        b"",
        OK,
        OK + b"Content-Length: 9\r\n\r\n[1]",
        OK + b"Transfer-Encoding: chunked\r\n\r\n3\r\n[1]\r\n",
        b"SSH-2.0\r\n",
    ],
)
def test_an_answer_that_is_cut_short_or_no_http_is_none(reply):
    with pytest.raises(Unavailable, match=r"closed before the answer|not HTTP"):
        call_twice(reply, hang_up=True)


def test_a_redirect_says_where_to():
    with pytest.raises(ApiError, match=r"Moved, to https://there/\. \(HTTP 301\)"):
        call_twice(b"HTTP/1.1 301 Moved\r\nLOCATION: https://there/\r\nContent-Length: 0\r\n\r\n")


def test_a_proxy_in_the_environment_is_used(monkeypatch):
    async def main():
        async with answering(WHOLE) as (port, connections):
            monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{port}")
            transport = Transport("http://127.0.0.2:1", None, 120, 0, direct=True)
            assert await transport.json("GET", "/x") == [1]
            await transport.close()
        return connections

    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    assert asyncio.run(main())[0][0].startswith("GET http://127.0.0.2:1/x ")


def test_tls_checks_the_authority_and_the_name(tmp_path, monkeypatch):
    if not shutil.which("openssl"):
        unavailable("openssl is not installed")
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj /CN=test"
    )
    subprocess.run([*command.split(), "-addext", "subjectAltName=DNS:localhost"], cwd=tmp_path, check=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "cert", tmp_path / "key")
    with pytest.raises(Unavailable, match=r"self.signed"):
        call_twice(WHOLE, "https://localhost:{}", tls=tls)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "cert"))
    with pytest.raises(Unavailable, match="mismatch"):
        call_twice(WHOLE, "https://127.0.0.1:{}", tls=tls)
    assert list(map(len, call_twice(WHOLE, "https://localhost:{}", tls=tls))) == [2]
