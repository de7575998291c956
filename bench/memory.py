#!/usr/bin/env python3
"""Sends large replies of every format through a router at once, and reports its peak memory."""

import argparse
import gzip
import hashlib
import http.client
import http.server
import sys
import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from urllib.parse import parse_qs, urlsplit

from lab import Lab, Server, prepare

CLIENTS = 12
PADDING = "".join(f"<{name}>{name * 4}</{name}>" for name in "abcdef")


@dataclass(frozen=True)
class Format:
    media_type: str
    opening: str
    record: Callable[[int], str]
    separator: str
    ending: str
    # The keys of the definition's `records`.
    records: str


FORMATS = {
    "xml": Format(
        "text/xml",
        "<rows>",
        lambda x: f'\n <row x="{x}">{PADDING}</row>',
        "",
        "</rows>",
        "each = 'xpath://row', id = 'xpath:@x', at.x = 'xpath:@x'",
    ),
    "json": Format(
        "application/json",
        '{"rows":[',
        lambda x: f'{{"x":{x},"values":[1,2,3,4,5,6,7,8],"name":"row number {x}"}}',
        ",",
        "]}",
        "each = 'json:$.rows[*]', id = 'json:@.x', at.x = 'json:@.x'",
    ),
    "csv": Format(
        "text/csv",
        "x,a,b,name\n",
        lambda x: f"{x},1,2,row number {x}\n",
        "",
        "",
        "each = 'csv:*', id = 'csv:x', at.x = 'csv:x'",
    ),
}


def count_for(name: str, size: int) -> int:
    """How many records make a reply of about `size` bytes."""
    return size // len(FORMATS[name].record(100_000))


@cache
def body(name: str, count: int, is_compressed: bool) -> bytes:
    if is_compressed:
        return gzip.compress(body(name, count, False), 1)
    form = FORMATS[name]
    records = form.separator.join(map(form.record, range(count)))
    return (form.opening + records + form.ending).encode()


class Origin(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        name = url.path.strip("/")
        query = parse_qs(url.query)
        style = query["style"][0]
        content = body(name, int(query["to"][0]) + 1, style == "gzip")
        self.send_response(200)
        self.send_header("Content-Type", FORMATS[name].media_type)
        if style == "gzip":
            self.send_header("Content-Encoding", "gzip")
        if style == "unsized":
            self.send_header("Connection", "close")
        else:
            self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, format: str, *args: object) -> None:
        pass


def definition(origin_port: int) -> str:
    operations = (
        f"[[operation]]\nname = '{name}'\nwhen = {{ from = 'path:1', equals = '{name}' }}\n"
        "region.x = { low = 'param:from', high = 'param:to' }\n"
        f"records = {{ {form.records}, order = 'x' }}\n"
        for name, form in FORMATS.items()
    )
    return (
        f"name = 'rows'\norigin = 'http://127.0.0.1:{origin_port}'\npath = '/'\nttl = '1h'\n"
        "dimension = [{ name = 'x', min = 0, max = 10000000 }]\n" + "".join(operations)
    )


def ask(router: Server, name: str, size: int, style: str, tenant: int) -> str:
    """Checks one reply, and returns what the router did with it."""
    count = count_for(name, size)
    connection = http.client.HTTPConnection("127.0.0.1", router.port, timeout=300)
    target = f"/{name}?from=0&to={count - 1}&style={style}&tenant={tenant}"
    connection.request("GET", target, headers={"Accept-Encoding": "gzip"})
    response = connection.getresponse()
    is_compressed = response.headers["Content-Encoding"] == "gzip"
    text = gzip.GzipFile(fileobj=response) if is_compressed else response
    expected = body(name, count, False)
    if hashlib.file_digest(text, "sha1").digest() != hashlib.sha1(expected).digest():
        sys.exit(f"{target}: the reply differs from the origin's ({response.status})")
    connection.close()
    status = response.headers["Cache-Status"]
    return "held" if "; stored" in status or "; hit" in status else status.rsplit("=")[-1]


def measure(lab: Lab, origin_port: int, budget: int) -> bool:
    router = lab.router(definition(origin_port), "--budget", f"{budget}B", "--threads", "2")
    idle = router.memory()
    # Held data fills the budget first, and the large replies come on top of that.
    for tenant in range(80):
        ask(router, list(FORMATS)[tenant % 3], min(budget // 64, 4 << 20), "plain", tenant)
    sizes = [min(budget // share, 30 << 20) for share in (32, 16, 8, 2)]
    kinds = [
        (name, size, style)
        for size in sizes
        for name in FORMATS
        for style in ("plain", "gzip", "unsized")
    ]
    # Each kind is asked for twice at about the same time, and all that three times over.
    calls = [(*kind, tenant) for tenant in (100, 101, 102) for kind in kinds for _ in range(2)]
    with ThreadPoolExecutor(CLIENTS) as clients:
        outcomes = Counter(clients.map(lambda call: ask(router, *call), calls))
    ratio = (router.memory("VmHWM") - idle) / budget
    print(
        f"budget {budget >> 20} MiB: the peak was {ratio:.2f} times that, above an idle "
        f"{idle >> 20} MiB (target: at most 1.25); {dict(outcomes)}"
    )
    return ratio <= 1.25


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("budgets", type=int, nargs="*", default=[64, 256], help="in MiB")
    options = parser.parse_args()
    prepare()
    origin = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Origin)
    threading.Thread(target=origin.serve_forever, daemon=True).start()
    with Lab() as lab:
        are_met = [measure(lab, origin.server_port, mib << 20) for mib in options.budgets]
    sys.exit(0 if all(are_met) else 1)


if __name__ == "__main__":
    main()
