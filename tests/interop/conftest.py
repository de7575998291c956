"""Starts real origins and routers on loopback, and stops them after each test."""

import json
import os
import socket
import subprocess
import sys
from dataclasses import dataclass

import pytest
import requests

from support import BINARIES, REPOSITORY, run, until


@dataclass
class Router:
    process: subprocess.Popen
    listen: str
    admin: str
    mesh: str

    def call(self, method, path, **options):
        headers = {"Authorization": "Bearer interop"}
        return requests.request(method, f"{self.admin}/v1/{path}", headers=headers, **options)


class Lab:
    def __init__(self, folder):
        self.folder = folder
        self.processes = []

    def start(self, command, marker):
        """Runs a server, and returns the first line it prints that has `marker` in it."""
        log = self.folder / f"{len(self.processes)}.log"
        with log.open("w") as output:
            environment = {**os.environ, "CELLWAY_TOKEN": "interop"}
            process = subprocess.Popen(command, stdout=output, stderr=output, env=environment)
        self.processes.append(process)

        def line():
            assert process.poll() is None, log.read_text()
            return next((x for x in log.read_text().split("\n")[:-1] if marker in x), None)

        return until(marker, line)

    def spyne(self):
        script = REPOSITORY / "tests/origins/soap_places.py"
        return "http://127.0.0.1:" + self.start([sys.executable, script, "0"], "ready").split()[1]

    def server(self, script, *options):
        """These servers cannot say which port they took, so they are given a free one."""
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = str(probe.getsockname()[1])
        self.start([sys.executable, REPOSITORY / "tests/origins" / script, port, *options], "ready")
        return f"http://127.0.0.1:{port}"

    def init(self, url):
        """What `cellway init` prints, with the target lowered."""
        text = run(BINARIES / "cellway", "init", url).replace('"500ms"', '"0ms"')
        (self.folder / "service.toml").write_text(text)
        return self.folder / "service.toml"

    def origin_demo(self):
        command = [BINARIES / "origin-demo", "serve", "--listen", "127.0.0.1:0"]
        return "http://" + self.start(command, "listening").split()[-1]

    def definition(self, name, *replacements):
        text = (REPOSITORY / "services" / name).read_text()
        for old, new in [("../stylesheets", str(REPOSITORY / "stylesheets")), *replacements]:
            text = text.replace(old, new)
        (self.folder / name).write_text(text)
        return self.folder / name

    def router(self, name, *options):
        command = [BINARIES / "cellway", "router", "--name", name, "--epoch", "1s", *options]
        command += ["--data", self.folder / name, "--log-format", "json"]
        command += [f"--{port}=127.0.0.1:0" for port in ["listen", "admin", "mesh"]]
        ports = json.loads(self.start(command, "router started"))
        urls = (f"http://{ports[port]}" for port in ["listen", "admin", "mesh"])
        router = Router(self.processes[-1], *urls)
        until("readiness", lambda: requests.get(f"{router.admin}/readyz").ok)
        return router

    def chain(self, definition, names=("root", "middle", "entry")):
        """Routers in a row; returns the entry router's URL."""
        link = ["--service", definition]
        for name in names:
            router = self.router(name, *link)
            link = ["--parent", router.mesh]
        return router.listen


@pytest.fixture
def lab(tmp_path):
    lab = Lab(tmp_path)
    yield lab
    for process in lab.processes:
        process.terminate()
    for process in lab.processes:
        process.wait()
