"""Real routers in a joined mesh: checked reads under faults, and what an idle mesh costs.

FLEET=100 sets the size of the idle mesh.
"""

import asyncio
import json
import os
import random
import resource
import signal
import socket
import subprocess
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest
import requests

from support import BINARIES, until

KEYS = 40
DEFINITION = """
name = "counters"
origin = "http://127.0.0.1:{port}"
path = "/"
ttl = "10m"
timeout = "3s"
strict = {strict}
dimension = [{{ name = "key", type = "integer", min = 0, max = 1000 }}]

[[operation]]
name = "read"
when = "param:low"
region.key = {{ low = "param:low", high = "param:high" }}
records = {{ each = "json:$[*]", id = "json:@.key", order = "id", at.key = "json:@.key" }}

[[operation]]
name = "raise"
when = "param:key"
writes = true
region.key = {{ point = "param:key" }}
"""


class Counters(BaseHTTPRequestHandler):
    """An origin with a version for each key, which a POST raises."""

    def log_message(self, *_):
        pass

    def do_GET(self):
        asked = {name: int(value) for name, value in parse_qsl(urlsplit(self.path).query)}
        versions = self.server.versions
        if self.command == "POST":
            versions[asked["key"]] += 1
            asked = {"low": asked["key"], "high": asked["key"]}
        keys = range(asked["low"], min(asked["high"] + 1, KEYS))
        body = json.dumps([{"key": key, "version": versions[key]} for key in keys]).encode()
        with suppress(OSError):
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(body)

    do_POST = do_GET


class Network:
    """A relay before each mesh port, which counts what passes and can go silent."""

    def __init__(self):
        self.bytes, self.connections, self.silent = 0, Counter(), set()
        # Each connection takes two files here.
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        self.loop = asyncio.new_event_loop()
        self.loop.set_exception_handler(lambda *_: None)
        threading.Thread(target=self.loop.run_forever, daemon=True).start()

    def relay(self, port):
        async def carry(source, sink):
            with suppress(OSError):
                while data := await source.read(65536):
                    while port in self.silent:
                        await asyncio.sleep(0.1)
                    self.bytes += len(data)
                    sink.write(data)
            sink.close()

        async def serve(reader, writer):
            self.connections[port] += 1
            with suppress(OSError):
                far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
                await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))
            writer.close()
            self.connections[port] -= 1

        starting = asyncio.start_server(serve, "127.0.0.1", 0)
        server = asyncio.run_coroutine_threadsafe(starting, self.loop).result()
        return f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"


class Member:
    """A router that comes back on the same ports. They stay bound here, so nobody takes them."""

    def __init__(self, lab, network, name, *options):
        self.lab, self.name, self.sockets = lab, name, [socket.socket() for _ in range(3)]
        for it in self.sockets:
            it.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            it.bind(("127.0.0.1", 0))
        self.listen, self.admin, self.mesh = (it.getsockname()[1] for it in self.sockets)
        self.url = network.relay(self.mesh)
        self.command = [BINARIES / "cellway", "router", "--name", name, "--threads=1", *options]
        self.command += ["--data", lab.folder / name, "--advertise", self.url]
        self.command += [
            f"--{it}=127.0.0.1:{getattr(self, it)}" for it in ["listen", "admin", "mesh"]
        ]
        self.start()

    def start(self):
        with (self.lab.folder / f"{self.name}.log").open("a") as log:
            environment = {**os.environ, "CELLWAY_TOKEN": "interop"}
            self.process = subprocess.Popen(self.command, stderr=log, env=environment)
        self.lab.processes.append(self.process)

    def get(self, path):
        with suppress(requests.RequestException):
            headers = {"Authorization": "Bearer interop"}
            reply = requests.get(
                f"http://127.0.0.1:{self.admin}/v1/{path}", headers=headers, timeout=9
            )
            return reply.json() if reply.ok else None

    def ask(self, method, **params):
        """The versions by key, and `Cache-Status`. There are none if it gave no answer."""
        with suppress(requests.RequestException):
            reply = requests.request(
                method, f"http://127.0.0.1:{self.listen}/", params=params, timeout=8
            )
            if reply.ok:
                return {it["key"]: it["version"] for it in reply.json()}, reply.headers[
                    "Cache-Status"
                ]
        return {}, ""


def start_mesh(lab, count, strict="false"):
    origin = ThreadingHTTPServer(("127.0.0.1", 0), Counters)
    origin.versions = Counter()
    threading.Thread(target=origin.serve_forever, daemon=True).start()
    definition = lab.folder / "counters.toml"
    definition.write_text(DEFINITION.format(port=origin.server_port, strict=strict))
    network = Network()
    root = Member(lab, network, "root", "--service", definition)
    others = [Member(lab, network, f"r{it}", "--join", root.url) for it in range(1, count)]
    wait_for_all(root, count)
    return network, [root, *others]


def wait_for_all(root, count):
    def are_well():
        return sum(it["state"] == "well" for it in root.get("fleet") or []) == count

    until("every router is in the tree", are_well, patience=120, pause=0.3)


def check_reads(routers, trouble):
    """Reads and writes at all routers during `trouble`, and counts what came of them."""
    acknowledged, counts, over = Counter(), Counter(), threading.Event()

    def write(seed):
        chance = random.Random(seed)
        while not over.wait(0.1):
            # Each key has one writer, so that the origin needs no lock.
            key = chance.randrange(seed, KEYS, 4)
            versions, _ = chance.choice(routers).ask("POST", key=key)
            acknowledged[key] = max(acknowledged[key], versions.get(key, 0))
            counts["writes"] += len(versions)

    def read(router):
        chance = random.Random(router.name)
        while not over.wait(0.05):
            low, floors = chance.randrange(0, KEYS, 4), acknowledged.copy()
            versions, status = router.ask("GET", low=low, high=low + 3)
            counts["held" if "; hit" in status else "fetched" if versions else "failed"] += 1
            if any(version < floors[key] for key, version in versions.items()):
                print("outdated:", router.name, status)
                counts["OUTDATED"] += 1

    with ThreadPoolExecutor(len(routers) + 4) as pool:
        jobs = [pool.submit(write, it) for it in range(4)] + [
            pool.submit(read, it) for it in routers
        ]
        try:
            trouble()
        finally:
            over.set()
        for job in jobs:
            job.result()
    print(dict(counts))
    assert counts["held"] > 500 and counts["writes"] > 50 and not counts["OUTDATED"]


def restart_each(routers):
    for router in routers:
        time.sleep(1)
        router.process.terminate()
        router.process.wait()
        router.start()
        wait_for_all(routers[0], len(routers))


def test_planned_restarts_hide_no_acknowledged_write(lab):
    _, routers = start_mesh(lab, 12)
    check_reads(routers, lambda: restart_each(routers))


def test_in_strict_mode_no_fault_hides_an_acknowledged_write(lab):
    network, routers = start_mesh(lab, 12, strict="true")

    def trouble():
        parents = Counter(it["parent"] for it in routers[0].get("fleet"))
        hub = max(routers[1:], key=lambda it: parents[it.name])
        leaf = min(routers[1:], key=lambda it: parents[it.name])
        for router in [hub, leaf, routers[0]]:
            router.process.send_signal(signal.SIGSTOP)
            time.sleep(5)
            router.process.send_signal(signal.SIGCONT)
            time.sleep(1)
            network.silent.add(router.mesh)
            time.sleep(5)
            network.silent.clear()
            time.sleep(1)
            router.process.kill()
            router.process.wait()
            router.start()
            wait_for_all(routers[0], len(routers))
        restart_each(routers)

    check_reads(routers, trouble)


@pytest.mark.parametrize("count", [int(os.environ.get("FLEET", "24"))])
def test_an_idle_mesh_is_quiet_and_still_serves_and_invalidates(lab, count):
    began = time.monotonic()
    network, routers = start_mesh(lab, count)
    joined = time.monotonic() - began
    for router in routers:
        until("all know all", lambda it=router: len(it.get("status")["members"]) == count, 180, 0.5)
    time.sleep(30)
    began, before = time.monotonic(), network.bytes
    time.sleep(20)
    rate = (network.bytes - before) / (time.monotonic() - began) / count
    connections = network.connections.total() / count

    assert all(router.ask("GET", low=0, high=3)[0][0] == 0 for router in routers)
    began = time.monotonic()
    _, status = routers[-1].ask("POST", key=0)
    write = time.monotonic() - began
    assert "unconfirmed" not in status
    assert all(router.ask("GET", low=0, high=3)[0][0] == 1 for router in routers)

    most = max(network.connections.values())
    print(f"{count} routers joined in {joined:.0f} s, and a write took {write * 1000:.0f} ms")
    print(f"each sends {rate:.0f} B/s and opens {connections:.1f} connections; one accepts {most}")
    # A starved machine makes members suspect each other, which adds a little.
    assert rate < 4000 and connections < 20
