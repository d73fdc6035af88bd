"""A back end that decodes a JPEG and finds its edges. It is run as a script, and imports nothing of mecbo's.

Like a container under a CPU quota, it may use only a share of a core: after work that took c seconds of CPU time, it
rests until c / share have passed. That gives unlike speeds on one machine, and leaves CPU for the generator. The share
follows the CPU time of its recent tasks, so that it keeps its speed on any machine, while single tasks still vary.

Arguments: name, host, port, slots, and speed in pixels a second. A line on standard input is a new speed, and the end
of that input stops the worker.
"""

import io
import json
import os
import statistics
import sys
import threading
import time
import zlib
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer

from PIL import Image, ImageFilter, ImageStat

# The quota magnifies CPU time, and must not turn a hiccup of the machine into a long stall.
_MOST_EFFORT = 2.0
_RECENT_TASKS = 15


class Worker(ThreadingHTTPServer):
    """Works on `slots` requests at once, in the order of their arrival."""

    request_queue_size = 1024

    def __init__(self, name: str, address: tuple[str, int], slots: int, speed: float) -> None:
        super().__init__(address, Handler)
        self.name, self.speed, self.slots = name, speed, ThreadPoolExecutor(slots)
        self._cpu_per_pixel: deque[float] = deque(maxlen=_RECENT_TASKS)

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # HTTPServer's would look the host's name up

    def handle_error(self, *_: object) -> None:
        """A caller that gave up is no news."""

    def work(self, jpeg: bytes) -> dict[str, object]:
        began, cpu_began = time.monotonic(), time.thread_time()
        picture = Image.open(io.BytesIO(jpeg))
        edges = ImageStat.Stat(picture.convert("L").filter(ImageFilter.FIND_EDGES)).mean[0]
        cpu_s, pixels = time.thread_time() - cpu_began, picture.width * picture.height
        self._cpu_per_pixel.append(cpu_s / pixels)
        effort = min(cpu_s / pixels / statistics.median(self._cpu_per_pixel), _MOST_EFFORT)
        rest_s = began + effort * pixels / self.speed - time.monotonic()
        time.sleep(max(rest_s, 0))
        return {"worker": self.name, "edges": edges, "crc": zlib.crc32(jpeg), "cpu_s": cpu_s, "overran": rest_s < 0}


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    wbufsize = -1  # an answer leaves in one write
    server: Worker

    def do_GET(self) -> None:
        """The health check."""
        self._answer({})

    def do_POST(self) -> None:
        jpeg = self.rfile.read(length := int(self.headers["Content-Length"]))
        if len(jpeg) == length:
            self._answer(self.server.slots.submit(self.server.work, jpeg).result())

    def log_message(self, *_: object) -> None:
        pass

    def _answer(self, result: dict[str, object]) -> None:
        body = json.dumps(result).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


def main(name: str, host: str, port: str, slots: str, speed: str) -> None:
    Image.preinit()
    os.nice(5)  # the generator and the balancers come first
    worker = Worker(name, (host, int(port)), int(slots), float(speed))
    threading.Thread(target=worker.serve_forever, daemon=True).start()
    print(flush=True)
    for line in sys.stdin:
        worker.speed = float(line)
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
