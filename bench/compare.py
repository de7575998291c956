#!/usr/bin/env python3
"""Runs Cellway beside nginx, HAProxy and Varnish. docs/performance.md has the method."""

import argparse
import http.client
import os
import random
import resource
import statistics
import sys
from dataclasses import dataclass, field
from pathlib import Path

import peers
import workload
from lab import BINARIES, CELLWAY, Lab, Load, Server, prepare
from workload import LARGE, SIDE, SMALL

CONNECTIONS = 32
IDLE_CONNECTIONS = 10_000
REPEATED = workload.request(1.0, 1.0)
# Each row is compared with another, and has a least ratio if there is a target.
ROWS = [
    ("repeat hit, nginx", "repeat hit, nginx", None),
    ("repeat hit, Varnish", "repeat hit, nginx", None),
    ("repeat hit, Cellway", "repeat hit, nginx", 2.0),
    ("region hit", "repeat hit, nginx", 1.0),
    ("region hit by stylesheet", "repeat hit, nginx", 0.6),
    ("region hit of a million", "region hit", 1 / 1.3),
    ("region hit of a million, anywhere", "region hit", None),
    ("repeat hit, two threads", "repeat hit, Cellway", 1 / 1.15),
    ("region hit, two threads", "region hit", 1 / 1.15),
    ("relay, nginx", "relay, nginx", None),
    ("relay, HAProxy", "relay, nginx", None),
    ("relay, Varnish", "relay, nginx", None),
    ("relay, Cellway", "relay, nginx", 0.85),
]


@dataclass
class Contest:
    proxy: Server
    origin: Server
    # How many degrees the boxes roam over. With none, one request is repeated.
    across: float | None = None
    is_relay: bool = False
    rates: list[float] = field(default_factory=list)
    loads: list[Load] = field(default_factory=list)

    def script(self) -> str:
        return workload.roaming(self.across) if self.across else workload.script(REPEATED)

    def check(self, name: str) -> None:
        for _ in range(50):
            corner = [random.uniform(0, self.across - SIDE) for _ in "xy"] if self.across else []
            body = workload.request(*corner) if corner else REPEATED
            if self.proxy.post(body) != self.origin.post(body):
                sys.exit(f"{name}: a reply differs from the origin's")


def line_up(
    lab: Lab, proxy_core: int, other_core: int, other_builds: list[Path]
) -> dict[str, Contest]:
    def router(definition: str, threads: int = 1, binary: Path = CELLWAY) -> Server:
        options = ["--budget", "1GiB", "--disk-budget", "0", "--epoch", "1s"]
        core = proxy_core if threads == 1 else None
        return lab.router(definition, "--threads", str(threads), *options, core=core, binary=binary)

    def origin(places: object) -> Server:
        command = [BINARIES / "origin-demo", "serve", "--geonames", places, "--listen"]
        return lab.serve(lambda port: [*command, f"127.0.0.1:{port}"], other_core)

    small, large = map(origin, workload.write_places(lab))
    fixed = peers.fixed_origin(lab, small.post(REPEATED), other_core)
    million = router(workload.definition(lab, large))
    relayed = f'name = "maps"\norigin = "{fixed.url}"\npath = "/maps"\n'
    caches = {
        "nginx": peers.nginx(lab, peers.NGINX_CACHE, small.port, proxy_core),
        "Varnish": peers.varnish(lab, peers.VARNISH_CACHE, small.port, proxy_core),
        "Cellway": router(workload.definition(lab, small)),
    }
    relays = {
        "nginx": peers.nginx(lab, peers.NGINX_RELAY, fixed.port, proxy_core),
        "HAProxy": peers.haproxy(lab, fixed.port, proxy_core),
        "Varnish": peers.varnish(lab, peers.VARNISH_RELAY, fixed.port, proxy_core),
        "Cellway": router(relayed),
    }
    by_stylesheet = router(workload.definition(lab, small, by_stylesheet=True))
    contests = {
        **{f"repeat hit, {name}": Contest(proxy, small) for name, proxy in caches.items()},
        "region hit": Contest(router(workload.definition(lab, small)), small, SMALL),
        "region hit by stylesheet": Contest(by_stylesheet, small, SMALL),
        "region hit of a million, anywhere": Contest(million, large, LARGE),
        "region hit of a million": Contest(million, large, SMALL),
        "repeat hit, two threads": Contest(router(workload.definition(lab, small), 2), small),
        "region hit, two threads": Contest(
            router(workload.definition(lab, small), 2), small, SMALL
        ),
        **{f"relay, {name}": Contest(proxy, fixed, None, True) for name, proxy in relays.items()},
    }
    for number, binary in enumerate(other_builds, 1):
        held = workload.definition(lab, small)
        contests |= {
            f"repeat hit, build {number}": Contest(router(held, binary=binary), small),
            f"region hit, build {number}": Contest(router(held, binary=binary), small, SMALL),
            f"relay, build {number}": Contest(router(relayed, binary=binary), fixed, None, True),
        }
    return contests


def run(lab: Lab, name: str, contest: Contest, seconds: int, core: int) -> bool:
    """Says whether the run counts: in a run of hits, every request must be one."""
    proxy, origin = contest.proxy, contest.origin

    def misses() -> float:
        """A router's sampled checks reach the origin too, so it is asked for its own count."""
        forwarded = lab.forwarded(proxy)
        return origin.cpu_seconds() if forwarded is None else forwarded

    misses_before = misses()
    before = proxy.cpu_seconds()
    load = lab.start_wrk(proxy.url, contest.script(), CONNECTIONS, seconds, core)()
    if load.refused or load.broken or abs(load.bytes / load.requests - 36_000) > 4000:
        sys.exit(f"{name}: some replies were errors or of the wrong size: {load}")
    spent = proxy.cpu_seconds() - before
    if not contest.is_relay and misses() > misses_before:
        return False
    contest.rates.append(load.requests / spent)
    contest.loads.append(load)
    return True


def hold_idle(lab: Lab, origin: Server) -> str:
    router = lab.router(workload.definition(lab, origin), "--threads", "1")
    idle, expected = router.memory(), origin.post(REPEATED)
    connections = [
        http.client.HTTPConnection("127.0.0.1", router.port) for _ in range(IDLE_CONNECTIONS)
    ]
    for _ in range(2):
        if any(router.post(REPEATED, connection) != expected for connection in connections):
            sys.exit("idle connections: a reply differs from the origin's")
    return (
        f"idle router: {idle / 1e6:.1f} MB (target: under 20); with {IDLE_CONNECTIONS:,} idle "
        f"connections, each used twice: {router.memory() / 1e6:.0f} MB"
    )


def report(contests: dict[str, Contest], other_builds: list[Path]) -> None:
    rows = list(ROWS)
    for number, binary in enumerate(other_builds, 1):
        print(f"build {number} is {binary}, and its ratios are against this checkout's build")
        for ours in ("repeat hit, Cellway", "region hit", "relay, Cellway"):
            rows.append((f"{ours.removesuffix(', Cellway')}, build {number}", ours, None))
    print(f"{'':34}{'per CPU s':>10}{'ratio':>7}{'range':>12}{'p99 ms':>8}{'MB':>6}  target")
    for name, other, least in rows:
        contest = contests[name]
        ratios = [a / b for a, b in zip(contest.rates, contests[other].rates, strict=True)]
        rate, ratio = statistics.median(contest.rates), statistics.median(ratios)
        p99 = statistics.median(load.p99_ms for load in contest.loads)
        verdict = f"{least:.2f} {'met' if ratio >= least else 'MISSED'}" if least else ""
        print(
            f"{name:34}{rate:10,.0f}{ratio:7.2f}{min(ratios):7.2f}-{max(ratios):.2f}{p99:8.2f}"
            f"{contest.proxy.memory() / 1e6:6.0f}  {verdict}"
        )
    million = contests["region hit of a million"]
    sample = million.origin.post(REPEATED)
    each = (sample.rindex(b"</Place>") + 8 - sample.index(b"<Place>")) / sample.count(b"<Place>")
    print(
        f"a million records of {each:.0f} bytes: memory is "
        f"{million.proxy.memory() / (each * 1e6):.2f} times their size (target: at most 1.5)"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--seconds", type=int, default=1, help="of each run")
    parser.add_argument(
        "--beside", type=Path, nargs="+", default=[], help="other builds of cellway to run too"
    )
    options = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        sys.exit("this needs two cores: one for the proxy, and one for wrk and the origins")
    prepare(wrk="wrk", nginx="nginx-light", haproxy="haproxy", varnishd="varnish varnish-modules")
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with Lab() as lab:
        contests = line_up(lab, cores[0], cores[-1], options.beside)
        for number in range(options.rounds + 1):
            for name, contest in contests.items():
                print(f"round {number}: {name:40}", end="\r", file=sys.stderr)
                if not any(run(lab, name, contest, options.seconds, cores[-1]) for _ in range(60)):
                    sys.exit(f"{name}: requests keep reaching the origin")
                # The first round warms up.
                if number == 0:
                    contest.rates, contest.loads = [], []
                if number in (0, options.rounds):
                    contest.check(name)
        report(contests, options.beside)
        print(hold_idle(lab, contests["region hit"].origin))


if __name__ == "__main__":
    main()
