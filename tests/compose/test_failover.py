"""Kills each router above the entries and cuts each link, under load, checking every answer.

The longest gap between two answers is printed for each fault, and is not asserted: it depends on
what else the machine is doing.
"""

import itertools
import random
import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import requests

from support import run, until

PARENTS = {"m1": ["r1", "r2"], "m2": ["r1", "r2"], "e1": ["m1", "m2"], "e2": ["m2", "m1"]}
ENTRIES = ["e1", "e2"]
LINKS = [f"{child}-{parent}" for child, parents in PARENTS.items() for parent in parents]
TOKEN = {"Authorization": "Bearer compose-test"}
PARIS = (48.5, 2.0, 49.0, 2.5)


def call(url, operation, query="", **values):
    fields = "".join(f"<{name}>{value}</{name}>" for name, value in values.items())
    envelope = (
        '<Envelope xmlns="http://schemas.xmlsoap.org/soap/envelope/"><Body>'
        f'<{operation} xmlns="urn:cellway:maps">{fields}</{operation}></Body></Envelope>'
    )
    return requests.post(
        f"{url}/maps{query}", envelope, headers={"Content-Type": "text/xml"}, timeout=30
    )


def find(url, box, query=""):
    return call(
        url, "FindPlaces", query, **dict(zip(["south", "west", "north", "east"], box, strict=True))
    )


def version_in(text):
    return int(re.search(r"<name>v(\d+)<", text)[1])


class Stack:
    def __init__(self, compose):
        names = run("docker", "inspect", "--format", "{{.Name}}", *compose("ps", "-q").split())
        self.containers = {re.split("[_-]", n, maxsplit=3)[3][:-2]: n[1:] for n in names.split()}
        self.origin = self.url("origin", 9000)
        self.entries = {name: self.url(name, 8080) for name in ENTRIES}
        self.running = True
        self.version = 0
        # The least version that each entry router may give, by the receipts so far.
        self.floors = dict.fromkeys(ENTRIES, 0)
        # When each entry router answered a read that only the origin could.
        self.answered = {name: [] for name in ENTRIES}
        self.checked = self.held = 0
        self.place = re.search(r"<id>(\d+)<", find(self.origin, PARIS).text)[1]
        call(self.origin, "RenamePlace", id=self.place, name="v0")

    def url(self, name, port):
        return "http://" + run("docker", "port", self.containers[name], str(port)).strip()

    def is_as_at_first(self):
        """Every router is linked to its first parent, and has heard from the other."""
        for name, parents in PARENTS.items():
            with suppress(requests.ConnectionError):
                status = requests.get(self.url(name, 8081) + "/v1/status", headers=TOKEN).json()
                is_home = status["parent"]["linked"] and parents[0] in status["parent"]["url"]
                if is_home and all(parent["health"] == "well" for parent in status["parents"]):
                    continue
            return False
        return True

    def write(self):
        invalidate = self.url("e1", 8081) + "/v1/services/maps/invalidate"
        while self.running:
            self.version += 1
            call(self.origin, "RenamePlace", id=self.place, name=f"v{self.version}")
            region = {"region": "lat=48.5..49,lon=2..2.5"}
            receipt = requests.post(invalidate, json=region, headers=TOKEN).json()
            for name in ENTRIES:
                if receipt.get("missing") == [] or name in receipt.get("applied", []):
                    self.floors[name] = self.version
            time.sleep(1)

    def read(self, name, is_hot):
        choose = random.Random(f"{name}{is_hot}").uniform
        while self.running:
            if is_hot:
                box = [
                    end + way * choose(0, 0.3)
                    for end, way in zip(PARIS, [-1, -1, 1, 1], strict=True)
                ]
            else:
                south, west = choose(-80, 30), choose(-170, 170)
                box = (south, west, south + 0.5, west + 0.5)
            # A cold read is a variant of its own, so that no cell that was bought can answer it.
            query = "" if is_hot else f"?visit={int(choose(0, 1e9))}"
            floor, reply = self.floors[name], find(self.entries[name], box, query)
            if reply.status_code == 200:
                same = [
                    re.sub(r"<name>v\d+<", "", it.text) for it in (reply, find(self.origin, box))
                ]
                assert same[0] == same[1], reply.headers
                assert not is_hot or version_in(reply.text) >= floor, reply.headers
                is_held = "; hit" in reply.headers["Cache-Status"]
                self.checked, self.held = self.checked + 1, self.held + is_held
                if not is_held and not is_hot:
                    self.answered[name].append(time.monotonic())
            else:
                assert reply.status_code in (502, 503, 504), reply.text
            time.sleep(0.1)

    def has_recovered(self, since, version):
        """Both entries have reached the origin for a while, and give a write made after `since`."""
        with suppress(TypeError):
            return all(
                len([at for at in self.answered[name] if at > since]) >= 5
                and version_in(find(url, PARIS).text) > version
                for name, url in self.entries.items()
            )

    def longest_gap(self, since):
        gaps = (itertools.pairwise(times) for times in self.answered.values())
        return max(after - before for pairs in gaps for before, after in pairs if after > since)


def test_no_fault_gives_a_wrong_answer_and_reads_recover_from_each(bring_up):
    stack = Stack(bring_up("compose/failover.yml"))
    # A paused link swallows what is sent to it, as a cut cable does.
    faults = [(name, "kill", "start") for name in ["m1", "m2", "r1", "r2"]]
    faults += [(name, "pause", "unpause") for name in LINKS]
    until("the tree", stack.is_as_at_first, pause=0.5)
    with ThreadPoolExecutor(5) as pool:
        clients = [pool.submit(stack.read, name, hot) for name in ENTRIES for hot in (True, False)]
        clients.append(pool.submit(stack.write))

        def unless_wrong(holds):
            return lambda: any(client.result() for client in clients if client.done()) or holds()

        try:
            until("answers", unless_wrong(lambda: stack.has_recovered(0, 0)), pause=0.2)
            for name, do, undo in faults:
                began = time.monotonic()
                run("docker", do, stack.containers[name])
                try:
                    marks = (time.monotonic(), stack.version)
                    until(
                        "recovery", unless_wrong(lambda m=marks: stack.has_recovered(*m)), pause=0.2
                    )
                finally:
                    run("docker", undo, stack.containers[name])
                until(
                    "the first parents", unless_wrong(stack.is_as_at_first), patience=120, pause=0.5
                )
                print(f"{do} {name}: at most {stack.longest_gap(began):.2f} s between answers")
        finally:
            stack.running = False
    for client in clients:
        client.result()
    print(f"{stack.checked} answers checked, {stack.held} of them from held data")
    assert stack.held > stack.checked / 10
