"""Runs routers on loopback, and uses them as a client and an operator would.

A router may forward any request before it trusts its held data. So nothing here expects a hit at
once: it asks for new ranges until one comes.
"""

import json
import os
import random
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import requests
from dots_service import Origin

from support import until

TOKEN = "pinned-release"

# A spot is the lower corner of a cell that can become a replica.
Spot = tuple[int, int]
FIRST_SPOT = (16, 40)
SECOND_SPOT = (72, 88)
THIRD_SPOT = (104, 8)


@dataclass
class Router:
    name: str
    process: subprocess.Popen[bytes]
    log: Path
    listen: str
    admin: str
    mesh: str

    def call(self, method: str, path: str, body: Any = None) -> Any:
        """Calls the admin API, and returns the JSON of its successful reply."""
        headers = {"Authorization": f"Bearer {TOKEN}"}
        url = f"{self.admin}/v1/{path}"
        reply = requests.request(method, url, headers=headers, json=body, timeout=60)
        assert reply.ok, reply.text
        return reply.json()

    def register(self, definition: str) -> Any:
        return self.call("POST", "services", {"toml": definition})

    def status(self) -> Any:
        return self.call("GET", "status")

    def services(self) -> dict[str, Any]:
        return {service["name"]: service for service in self.status()["services"]}

    def replicas(self) -> dict[str, Any]:
        """The replicas of the service `dots`, by cell."""
        return {replica["cell"]: replica for replica in self.services()["dots"]["replicas"]}

    def metrics(self) -> str:
        headers = {"Authorization": f"Bearer {TOKEN}"}
        return requests.get(f"{self.admin}/metrics", headers=headers, timeout=60).text

    def is_linked(self) -> bool:
        return self.status()["parent"]["linked"]

    def lost_links(self) -> list[str]:
        """The lines of the log that say that a link to a parent or a child has ended."""
        lines = self.log.read_text().splitlines()
        return [line for line in lines if "no link to the" in line or "child unlinked" in line]

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait()


class Lab:
    """An origin, and routers that each have a data folder named after them."""

    def __init__(self, folder: Path, binary: Path) -> None:
        self.folder = folder
        self.binary = binary
        self.origin = Origin()
        self.processes: list[subprocess.Popen[bytes]] = []
        self.chance = random.Random(1)

    def router(self, name: str, *options: str, binary: Path | None = None) -> Router:
        """Starts a router, and waits until it knows the services."""
        command = [str(binary or self.binary), "router", "--name", name, *options]
        command += ["--data", str(self.folder / name), "--epoch", "300ms", "--drain", "1s"]
        command += ["--log-format", "json"]
        command += [f"--{port}=127.0.0.1:0" for port in ["listen", "admin", "mesh"]]
        log = self.folder / f"{len(self.processes)}-{name}.log"
        with log.open("w") as output:
            environment = {**os.environ, "CELLWAY_TOKEN": TOKEN}
            process = subprocess.Popen(command, stdout=output, stderr=output, env=environment)
        self.processes.append(process)

        def first_line() -> str | None:
            assert process.poll() is None, log.read_text()
            whole_lines = log.read_text().split("\n")[:-1]
            return next((line for line in whole_lines if "router started" in line), None)

        ports = json.loads(until(f"{name} to start", first_line))
        urls = (f"http://{ports[port]}" for port in ["listen", "admin", "mesh"])
        router = Router(name, process, log, *urls)
        until(f"{name} to be ready (see {log})", lambda: router.status()["ready"])
        return router

    def box(self, spot: Spot, service: str = "dots") -> str:
        """A target for a new box inside the spot's cell. Each box has the spot's middle dot.

        All are the same size, so no past answer contains a later one.
        """
        west, south = (corner + self.chance.uniform(1.1, 3.9) for corner in spot)
        return f"/{service}?w={west:.4f}&e={west + 3:.4f}&s={south:.4f}&n={south + 3:.4f}"

    def slow_box(self) -> str:
        """A target for the service `slow`, in the second spot, that overlaps no earlier one.

        A box that is partly held takes several fetches. A child puts that time down to its link,
        and then replicates the cell itself instead of reporting it to its parent.
        """
        west, south = (corner + self.chance.uniform(1, 7) for corner in SECOND_SPOT)
        return f"/slow?w={west:.4f}&e={west + 0.001:.4f}&s={south:.4f}&n={south + 0.001:.4f}"

    def ask(self, router: Router, target: str) -> str:
        """Checks an answer against the origin's, and returns the router's Cache-Status entry."""
        reply = requests.get(router.listen + target, timeout=60)
        cache_status = reply.headers["Cache-Status"]
        expected = self.origin.answer(target)
        assert (reply.status_code, reply.content) == (200, expected), (target, cache_status)
        return cache_status.split(", ")[-1]

    def ask_until_replica(self, router: Router, spot: Spot, service: str = "dots") -> None:
        def is_answered_by_replica() -> bool:
            entry = self.ask(router, self.box(spot, service)).split("; ")
            return "hit" in entry and "detail=replica" in entry

        until(f"a replica at {router.name} to answer", is_answered_by_replica)

    def write(self, router: Router, spot: Spot, label: str) -> None:
        """Labels the spot's middle dot."""
        reply = requests.post(router.listen + labelling(spot, label), timeout=60)
        assert reply.ok, reply.text

    def close(self) -> None:
        for process in self.processes:
            process.terminate()
        for process in self.processes:
            process.wait()
        self.origin.close()


def labelling(spot: Spot, label: str) -> str:
    """The target of a write to the spot's middle dot."""
    return f"/dots?x={spot[0] + 4}&y={spot[1] + 4}&label={label}"
