"""A network that misbehaves on demand, between a client and a real server."""

import threading
from collections import defaultdict, deque
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx


class _Handler(BaseHTTPRequestHandler):
    def relay(self):
        proxy, route = self.server, self.path.split("?")[0]
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        proxy.seen[route].append(body)
        fault = proxy.once[route].popleft() if proxy.once[route] else proxy.always.get(route)
        if isinstance(fault, int):
            self.send_error(fault)
        elif fault == "trickle":
            with suppress(OSError):
                self.wfile.write(b"HTTP/1.1 200 OK\r\nX-Slow: ")
                while not proxy.stopped.wait(0.02):
                    self.wfile.write(b".")
        else:
            headers = {"Content-Type": self.headers.get("Content-Type", "")}
            answer = proxy.upstream.request(self.command, self.path, content=body, headers=headers)
            if fault != "lose the answer":
                self.send_response(answer.status_code)
                self.end_headers()
                self.wfile.write(answer.content)

    do_GET = do_POST = do_PUT = do_DELETE = relay

    def log_message(self, *_):
        pass


@contextmanager
def faulty_proxy(upstream: httpx.Client):
    """Put faults in `.once[route]` (a queue) or `.always[route]`: a status, "trickle" or "lose the answer".

    `.seen[route]` lists the bodies that arrived.
    """
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as proxy:
        proxy.url, proxy.upstream, proxy.stopped = f"http://127.0.0.1:{proxy.server_port}", upstream, threading.Event()
        proxy.once, proxy.always, proxy.seen = defaultdict(deque), {}, defaultdict(list)
        threading.Thread(target=proxy.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.stopped.set()
            proxy.shutdown()
