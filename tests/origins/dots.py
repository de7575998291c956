"""A JSON origin with a dot at every whole position, and an access log of requests to it."""

import random
import threading
import time
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

DEFINITION = """name = "dots"
origin = "http://127.0.0.1:{port}"
path = "/dots"
ttl = "{ttl}"
target_latency = "{target}"
dimension = [{{ name = "x", min = 0, max = 1024 }}, {{ name = "y", min = 0, max = 1024 }}]
[[operation]]
name = "Find"
when = "param:w"
region.x = {{ low = "param:w", high = "param:e" }}
region.y = {{ low = "param:s", high = "param:n" }}
envelope.constant = true
[operation.records]
each = "json:$.dots[*]"
id = "json:@.id"
order = "id"
at = {{ x = "json:@.x", y = "json:@.y" }}
"""


def reply(target: str) -> bytes:
    box = {key: float(value) for key, (value,) in parse_qs(urlsplit(target).query).items()}
    xs, ys = (range(-int(-box[ends[0]] // 1), int(box[ends[1]]) + 1) for ends in ["we", "sn"])
    dots = (f'{{"id":{x * 2000 + y},"x":{x},"y":{y},"n":"{"-" * 60}"}}' for x in xs for y in ys)
    return f'{{"dots":[{",".join(dots)}]}}'.encode()


def serve(delay: float) -> int:
    """Serves until the process ends, and returns the port."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            time.sleep(delay)
            body = reply(self.path)
            self.send_response_only(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    ThreadingHTTPServer.request_queue_size = 128
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server.server_port


def workload(count: int) -> Iterator[tuple[str, str]]:
    """Three networks pan around their own spots, and a fifth of the requests go anywhere."""
    chance = random.Random(1)
    for _ in range(count):
        spot = chance.randrange(3)
        x, y = (chance.gauss(centre, 7) for centre in [200 + 230 * spot, 700 - 170 * spot])
        if chance.random() < 0.2:
            x, y = chance.uniform(0, 1000), chance.uniform(0, 1000)
        yield f"10.0.{spot}.9", f"/dots?w={x:.2f}&e={x + 5:.2f}&s={y:.2f}&n={y + 5:.2f}"


def log(count: int, rate: int) -> str:
    """The workload in the combined format. Nearly every reply has 25 dots."""
    size, lines = len(reply("/?w=400.5&e=405.5&s=500.5&n=505.5")), []
    for number, (client, target) in enumerate(workload(count)):
        when = time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(1_797_000_000 + number // rate))
        lines.append(f'{client} - - [{when}] "GET {target} HTTP/1.1" 200 {size} "-" "panner"\n')
    return "".join(lines)
