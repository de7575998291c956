"""The origin that the pinned routers stood in front of, and its definitions.

The fixtures hold its replies, so what it answers must never change.
"""

import json
import math
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

SIDE = 128
# The service `slow` takes this long to answer, which misses its target.
SLOW_SECONDS = 0.3

# Replicas are always cells of depth 4, which are squares of 8 by 8. They are never released for
# being idle while a test runs.
TEMPLATE = """name = "{name}"
origin = "{origin}"
path = "/{name}"
ttl = "1h"
{settings}
dimension = [{{ name = "x", min = 0, max = 128 }}, {{ name = "y", min = 0, max = 128 }}]
placement = {{ min_depth = 4, max_depth = 4, ramp_epochs = 1000 }}

[[operation]]
name = "Find"
method = "GET"
when = "param:w"
region.x = {{ low = "param:w", high = "param:e" }}
region.y = {{ low = "param:s", high = "param:n" }}
envelope.constant = true

[operation.records]
each = "json:$.dots[*]"
id = "json:@.id"
order = "id"
at = {{ x = "json:@.x", y = "json:@.y" }}

[[operation]]
name = "Label"
method = "POST"
when = "param:label"
region = {{ x.point = "param:x", y.point = "param:y" }}
writes = true
"""


def delay(target: str) -> float:
    return SLOW_SECONDS if target.startswith("/slow") else 0


class Origin:
    """Serves a dot at every whole position. A GET finds those in a box, and a POST labels one."""

    def __init__(self) -> None:
        self.labels: dict[tuple[int, int], str] = {}
        answer = self.answer

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                time.sleep(delay(self.path))
                body = answer(self.path)
                self.send_response_only(200)
                self.send_header("Content-Type", "application/json")
                self.send_header("Content-Length", str(len(body)))
                self.send_header("Connection", "close")
                self.end_headers()
                self.wfile.write(body)

            do_POST = do_GET

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server.server_port}"
        threading.Thread(target=self.server.serve_forever, args=[0.05], daemon=True).start()

    def answer(self, target: str) -> bytes:
        query = dict(parse_qsl(urlsplit(target).query))
        if "label" in query:
            self.labels[int(query["x"]), int(query["y"])] = query["label"]
            return b"{}"

        def between(low: str, high: str) -> list[int]:
            first, last = math.ceil(float(query[low])), math.floor(float(query[high]))
            return list(range(max(first, 0), min(last, SIDE - 1) + 1))

        dots = [
            {"id": x * SIDE + y, "x": x, "y": y, "label": self.labels.get((x, y), "")}
            for x in between("w", "e")
            for y in between("s", "n")
        ]
        return json.dumps({"dots": dots}, separators=(",", ":")).encode()

    def definition(self, name: str = "dots") -> str:
        """A service whose hot cells are replicated at the router that clients use."""
        return TEMPLATE.format(name=name, origin=self.url, settings='target_latency = "0ms"')

    def slow_definition(self) -> str:
        """A service whose hot cells are left to the parent, and whose hits are all verified."""
        settings = 'target_latency = "250ms"\nverify = 1'
        return TEMPLATE.format(name="slow", origin=self.url, settings=settings)

    def close(self) -> None:
        self.server.shutdown()
        self.server.server_close()
