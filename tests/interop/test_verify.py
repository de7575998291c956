"""`cellway verify`, `status` and `explain` in front of origins that depart from their definition."""

import json
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import pytest
import requests

from support import BINARIES, until

DEFINITION = """name = "rows"
origin = "{origin}"
path = "/"
ttl = "5m"
dimension = [{{ name = "n", type = "integer", min = 0, max = 10000 }}]
[[operation]]
name = "rows"
when = "param:from"
region.n = {{ low = "param:from", high = "param:to" }}
[operation.records]
each = "json:$.rows[*]"
id = "json:@.n"
order = "id"
at.n = "json:@.n"
"""


def honest(low, high):
    return [{"n": n} for n in range(low, high + 1) if n % 3 == 0]


def capped(low, high):
    return honest(low, high)[:900]


def open_ended(low, high):
    return honest(low, high - 1)


def thinned(low, high):
    return honest(low, high)[:: 2 if high - low > 5000 else 1]


def numbered(low, high):
    return [{**row, "place": place} for place, row in enumerate(honest(low, high))]


@pytest.fixture
def define(lab):
    """Serves the rows that a function gives. Returns the origin's URL and the definition's file."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            ends = parse_qs(urlsplit(self.path).query)
            rows = self.server.rows(int(ends["from"][0]), int(ends["to"][0]))
            body = json.dumps({"rows": rows}).encode()
            self.send_response_only(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    def define(rows):
        server.rows = rows
        origin, file = f"http://127.0.0.1:{server.server_port}", lab.folder / "rows.toml"
        file.write_text(DEFINITION.format(origin=origin))
        return origin, file

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield define
        server.shutdown()


def cellway(*arguments):
    return subprocess.run(
        [BINARIES / "cellway", *arguments],
        capture_output=True,
        text=True,
        check=False,
        env={"CELLWAY_TOKEN": "interop"},
    )


def test_verify_passes_a_true_definition_and_goes_far_wider_than_the_sample(define):
    origin, file = define(honest)
    said = cellway("verify", file, f"{origin}/?from=100&to=400")
    assert said.returncode == 0, said.stderr
    assert "rung joins: proved for replies of up to 3334 records" in said.stdout


@pytest.mark.parametrize(
    ("rows", "advice"),
    [
        (capped, "add `limit = 900`"),
        (open_ended, "set `high_exclusive = true`"),
        (thinned, "was thinned"),
        (numbered, "only exact repeats"),
    ],
)
def test_verify_fails_a_false_definition_and_says_what_to_mend(define, rows, advice):
    origin, file = define(rows)
    said = cellway("verify", file, f"{origin}/?from=100&to=400")
    assert said.returncode == 1
    assert advice in said.stderr


def test_status_and_explain_name_the_cap_that_a_router_has_met(lab, define):
    origin, file = define(capped)
    router = lab.router("root", "--service", file)
    for low, high in [(1, 9998), *((low, low + 300) for low in range(9000, 0, -450))]:
        reply = requests.get(f"{router.listen}/?from={low}&to={high}")
        assert reply.json()["rows"] == capped(low, high)

    def status():
        return cellway("status", "--admin", router.admin).stdout

    until("the cap is named", lambda: "add `limit = 900`" in status())
    said = cellway("explain", file, f"{origin}/?from=100&to=400", "--admin", router.admin)
    assert "add `limit = 900`" in said.stdout, said.stderr
