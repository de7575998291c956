"""A real time series server with three hours of made-up measurements, to which more keep coming.

Four hosts each have a `load` and a count of `requests`, measured every five seconds. Loads are
multiples of an eighth, so that their sums do not depend on the order in which they are added.
"""

import argparse
import math
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import NamedTuple

import requests

EVERY = 5
HISTORY = 3 * 3600 + 600


class Sample(NamedTuple):
    time: int
    host: str
    load: float
    requests: int


def samples(start: int, end: int) -> Iterator[Sample]:
    for number in range(4):
        for at in range(start, end, EVERY):
            load = round(8 * (3 + number + 2 * math.sin(at / 700 + number)) + at % 7) / 8
            count = at % 10_000_000 * (number + 2) + round(50 * math.sin(at / 90))
            yield Sample(at, f"host-{number}", load, count)


def exposition(some: list[Sample], time_of: Callable[[Sample], str]) -> str:
    def line(name: str, it: Sample, value: float) -> str:
        return f'{name}{{host="{it.host}",instance="all",job="fleet"}} {value}{time_of(it)}\n'

    loads = [line("load", it, it.load) for it in some]
    return "".join(loads + [line("requests_total", it, it.requests) for it in some])


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


class Server:
    ready_path = "/ping"

    def __init__(self, port: int, folder: Path) -> None:
        self.port, self.folder = port, folder
        self.url = f"http://127.0.0.1:{port}"

    def command(self, history: list[Sample]) -> list[str]:
        raise NotImplementedError

    def create_tables(self) -> None:
        pass

    def write(self, some: list[Sample]) -> None:
        pass

    def post(self, target: str, body: str = "") -> None:
        requests.post(self.url + target, body, timeout=60).raise_for_status()


class Exporter(BaseHTTPRequestHandler):
    def log_message(self, *_: object) -> None:
        pass

    def do_GET(self) -> None:
        now = int(time.time())
        self.send_response(200)
        self.send_header("Content-Type", "text/plain; version=0.0.4")
        self.end_headers()
        self.wfile.write(exposition(list(samples(now, now + 1)), lambda _: "").encode())


class Prometheus(Server):
    """It is given its history as files, and scrapes the rest."""

    ready_path = "/-/ready"

    def command(self, history: list[Sample]) -> list[str]:
        text = exposition(history, lambda it: f" {it.time}")
        (self.folder / "history.om").write_text(text + "# EOF\n")
        load = ["promtool", "tsdb", "create-blocks-from", "openmetrics", "history.om", "data"]
        subprocess.run(load, cwd=self.folder, check=True, stdout=subprocess.DEVNULL)
        exporter = HTTPServer(("127.0.0.1", 0), Exporter)
        threading.Thread(target=exporter.serve_forever, daemon=True).start()
        (self.folder / "prometheus.yml").write_text(f"""
scrape_configs:
  - job_name: fleet
    scrape_interval: {EVERY}s
    honor_labels: true
    static_configs: [{{targets: ["127.0.0.1:{exporter.server_port}"]}}]
""")
        files = ["--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        return ["prometheus", *files, f"--web.listen-address=127.0.0.1:{self.port}"]


class VictoriaMetrics(Server):
    ready_path = "/health"

    def command(self, history: list[Sample]) -> list[str]:
        options = ["-storageDataPath=data", "-memory.allowedBytes=256MB"]
        return ["victoria-metrics", f"-httpListenAddr=127.0.0.1:{self.port}", *options]

    def write(self, some: list[Sample]) -> None:
        self.post("/api/v1/import/prometheus", exposition(some, lambda it: f" {it.time}000"))
        self.post("/internal/force_flush")


class InfluxDb(Server):
    def command(self, history: list[Sample]) -> list[str]:
        (self.folder / "influxdb.conf").write_text(f"""
reporting-enabled = false
bind-address = "127.0.0.1:{free_port()}"
[http]
bind-address = "127.0.0.1:{self.port}"
log-enabled = false
[data]
dir = "{self.folder}/data"
wal-dir = "{self.folder}/wal"
query-log-enabled = false
[meta]
dir = "{self.folder}/meta"
[monitor]
store-enabled = false
""")
        return ["influxd", "-config", "influxdb.conf"]

    def create_tables(self) -> None:
        self.post("/query?q=CREATE+DATABASE+fleet")

    def write(self, some: list[Sample]) -> None:
        lines = (f"hosts,host={x.host} load={x.load},requests={x.requests}i {x.time}" for x in some)
        self.post("/write?db=fleet&precision=s", "\n".join(lines))


class ClickHouse(Server):
    def command(self, history: list[Sample]) -> list[str]:
        (self.folder / "data").mkdir()
        (self.folder / "config.xml").write_text(f"""<yandex>
  <listen_host>127.0.0.1</listen_host>
  <http_port>{self.port}</http_port>
  <path>{self.folder}/data/</path>
  <mark_cache_size>5368709120</mark_cache_size>
  <logger><console>1</console><level>error</level></logger>
  <users_config>config.xml</users_config>
  <profiles><default/></profiles>
  <quotas><default/></quotas>
  <users><default>
    <password/><profile>default</profile><quota>default</quota>
    <networks><ip>127.0.0.1</ip></networks>
  </default></users>
</yandex>""")
        return ["clickhouse-server", f"--config-file={self.folder}/config.xml"]

    def create_tables(self) -> None:
        columns = (
            "at DateTime, host String, load Float64, requests UInt64, day Date DEFAULT toDate(at)"
        )
        self.post(
            "/", f"CREATE TABLE hosts ({columns}) ENGINE = MergeTree PARTITION BY day ORDER BY at"
        )

    def write(self, some: list[Sample]) -> None:
        rows = "".join(",".join(map(str, it)) + "\n" for it in some)
        self.post("/", "INSERT INTO hosts (at, host, load, requests) FORMAT CSV\n" + rows)


def wait_for(child: subprocess.Popen[bytes], url: str) -> None:
    while child.poll() is None:
        try:
            if requests.get(url, timeout=5).ok:
                return
        except requests.ConnectionError:
            pass
        time.sleep(0.1)
    sys.exit("the server has ended")


def main() -> None:
    kinds = {it.__name__.lower(): it for it in Server.__subclasses__()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("port", type=int)
    parser.add_argument("server", choices=kinds)
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with tempfile.TemporaryDirectory(prefix="series-") as folder:
        server = kinds[args.server](args.port, Path(folder))
        written = int(time.time()) // EVERY * EVERY
        history = list(samples(written - HISTORY, written))
        child = subprocess.Popen(
            server.command(history),
            cwd=folder,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        try:
            wait_for(child, server.url + server.ready_path)
            server.create_tables()
            server.write(history)
            print("ready", flush=True)
            while child.poll() is None:
                time.sleep(max(0, written - time.time()))
                server.write(list(samples(written, written + EVERY)))
                written += EVERY
        finally:
            child.terminate()
            child.wait()


if __name__ == "__main__":
    main()
