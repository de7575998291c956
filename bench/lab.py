"""What the benchmarks share: servers on loopback, wrk, and what /proc says of a process."""

import http.client
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

REPOSITORY = Path(__file__).resolve().parents[1]
PROFILE = os.environ.get("PROFILE", "dist")
BINARIES = Path(os.environ.get("CARGO_TARGET_DIR", REPOSITORY / "target")) / PROFILE
CELLWAY = BINARIES / "cellway"
TOKEN = "bench"
# The side of a box of `origin-demo serve --lattice` that holds about 100 places, or 36 KB.
SIDE = 0.055556


@dataclass
class Load:
    """What one run of wrk saw."""

    requests: int
    bytes: int
    seconds: float
    refused: int
    broken: int
    p50_ms: float
    p99_ms: float


@dataclass
class Server:
    process: subprocess.Popen[bytes]
    port: int

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def pids(self) -> list[int]:
        """Its own, and its descendants'."""
        found = [self.process.pid]
        for pid in found:
            for task in Path(f"/proc/{pid}/task").iterdir():
                found += map(int, (task / "children").read_text().split())
        return found

    def cpu_seconds(self) -> float:
        """User and system time, over all its processes."""
        stats = (Path(f"/proc/{pid}/stat").read_text().rsplit(")")[-1] for pid in self.pids())
        ticks = sum(int(word) for stat in stats for word in stat.split()[11:13])
        return ticks / os.sysconf("SC_CLK_TCK")

    def post(self, body: bytes, kept: http.client.HTTPConnection | None = None) -> bytes:
        """Sends a SOAP request, on a new connection unless one is given."""
        connection = kept or http.client.HTTPConnection("127.0.0.1", self.port)
        connection.request("POST", "/maps", body, {"Content-Type": "text/xml"})
        reply = connection.getresponse().read()
        if not kept:
            connection.close()
        return reply

    def memory(self, field: str = "VmRSS") -> int:
        """Bytes, over all its processes."""
        statuses = (Path(f"/proc/{pid}/status").read_text() for pid in self.pids())
        return sum(int(text.split(f"{field}:")[1].split()[0]) * 1024 for text in statuses)


class Lab:
    """A scratch folder, and the processes to stop at the end."""

    def __enter__(self) -> Self:
        self.folder = Path(tempfile.mkdtemp(prefix="cellway-bench-"))
        self.folder.chmod(0o755)
        self.processes: list[subprocess.Popen[bytes]] = []
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes:
            process.terminate()
        for process in self.processes:
            process.wait()
        shutil.rmtree(self.folder)

    def write(self, name: str, text: str) -> Path:
        (self.folder / name).write_text(text)
        return self.folder / name

    def spawn(self, command: Sequence[object], core: int | None) -> subprocess.Popen[bytes]:
        """Its output goes to a file named after its process id."""
        pinned = [] if core is None else ["taskset", "--cpu-list", core]
        log = self.folder / "starting.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                [str(word) for word in [*pinned, *command]],
                stdout=output,
                stderr=output,
                env={**os.environ, "CELLWAY_TOKEN": TOKEN},
            )
        log.rename(self.folder / f"{process.pid}.log")
        self.processes.append(process)
        return process

    def output(self, process: subprocess.Popen[bytes]) -> str:
        return (self.folder / f"{process.pid}.log").read_text()

    def serve(self, command: Callable[[int], Sequence[object]], core: int | None = None) -> Server:
        """Runs the command for a free port, and waits until that port is open."""
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        server = Server(self.spawn(command(port), core), port)
        for _ in range(600):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    return server
            if server.process.poll() is not None:
                break
            time.sleep(0.05)
        sys.exit(f"{command(port)[0]} did not start:\n{self.output(server.process)}")

    def lattice(self, *options: str, core: int | None = None) -> Server:
        command = [BINARIES / "origin-demo", "serve", "--lattice", *options, "--listen"]
        return self.serve(lambda port: [*command, f"127.0.0.1:{port}"], core)

    def router(
        self, definition: str, *options: str, core: int | None = None, binary: Path = CELLWAY
    ) -> Server:
        def command(port: int) -> list[object]:
            return [
                *[binary, "router", "--listen", f"127.0.0.1:{port}", *options],
                *["--admin", "127.0.0.1:0", "--mesh", "127.0.0.1:0", "--log-format", "json"],
                # All of the load comes from one address.
                *["--data", self.folder / str(port), "--client-connections", "16384"],
                *["--service", self.write(f"{port}.toml", definition)],
            ]

        return self.serve(command, core)

    def forwarded(self, proxy: Server) -> int | None:
        """How many requests a router has not answered itself; `None` for any other proxy."""
        started = [
            line for line in self.output(proxy.process).splitlines() if "router started" in line
        ]
        if not started:
            return None
        connection = http.client.HTTPConnection(json.loads(started[0])["admin"])
        connection.request("GET", "/v1/status", headers={"Authorization": f"Bearer {TOKEN}"})
        status = json.load(connection.getresponse())
        connection.close()
        return int(status["services"][0]["forwarded"])

    def start_wrk(
        self, url: str, script: str, connections: int, seconds: int, core: int | None = None
    ) -> Callable[[], Load]:
        """Returns a function that waits for the result."""
        report = (REPOSITORY / "bench/report.lua").read_text()
        file = self.write(f"{len(self.processes)}.lua", script + report)
        options = [f"-c{connections}", f"-d{seconds}s", "-t1", "--timeout=30s", f"-s{file}"]
        process = self.spawn(["wrk", *options, url], core)

        def result() -> Load:
            if process.wait() != 0:
                sys.exit(f"wrk failed:\n{self.output(process)}")
            return Load(**json.loads(self.output(process).splitlines()[-1]))

        return result


def prepare(**programs: str) -> None:
    """Builds Cellway, and stops if one of `programs` is missing. Each value is its Debian package."""
    os.environ["PATH"] += ":/usr/sbin"
    if missing := [package for name, package in programs.items() if not shutil.which(name)]:
        sys.exit(f"this needs {', '.join(missing)}; on Debian: apt install {' '.join(missing)}")
    subprocess.run(["cargo", "build", "--profile", PROFILE, "--quiet"], cwd=REPOSITORY, check=True)


def lattice_definition(origin: Server) -> str:
    text = (REPOSITORY / "compose/maps.toml").read_text()
    return text.replace("http://origin:9000", origin.url)
