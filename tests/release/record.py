"""Records a release's fixtures by running its binary.

    PYTHONPATH=tests python tests/release/record.py COMMIT BINARY

The fixtures go in `tests/release/fixtures/COMMIT/`. Ports, identities and times differ from one
recording to the next, so record a release once and then leave its folder alone.
"""

import argparse
import json
import shutil
import tempfile
import threading
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

from monitoring import Monitored
from pinned import FIXTURES, Exchange, explain, unseal
from routers import FIRST_SPOT, SECOND_SPOT, THIRD_SPOT, Lab, Router
from sample_requests import REQUESTS
from shapes import fields
from wire import Link, MeshPort, Reply, Request, frame_kind, open_link, send

from support import run, until

# A recording that lacks one of these is not finished. Add the kinds that a new release brings.
FRAME_KINDS = {
    *["beat", "welcome", "poll", "mark", "caught_up", "change notice"],
    *["change invalidate whole", "change invalidate part", "change invalidate record"],
    *["push refresh digest", "push append records", "push delete records"],
    *["join", "report", "clock", "has_children", "ack", "resume", "subscribe", "clear"],
}

# This service is never asked anything. It is there for the way that its regions are written.
EVENTS = """name = "events"
origin = "{origin}"
path = "/events"
dimension = [
  {{ name = "time", type = "time", min = 2000-01-01, max = 2100-01-01 }},
  {{ name = "code", type = "text" }},
  {{ name = "floor", type = "integer", min = 0, max = 100 }},
]
"""
EVENTS_REGION = "time=2024-01-01T00:00:00Z..2024-02-01T00:00:00Z,code=a..b,floor=3..5"


def record_definitions(lab: Lab, commit: str, into: Path) -> None:
    archive = lab.folder / "definitions.tar"
    run("git", "archive", "--output", archive, commit, "services", "stylesheets")
    run("tar", "-xf", archive, "-C", into)
    cases = [
        {
            "definition": file.name,
            "request": request,
            "explained": explain(lab.binary, file, request, lab.folder),
        }
        for file in sorted(into.glob("services/*.toml"))
        for request in REQUESTS[file.name]
    ]
    write(into / "explained.json", cases)


def record_data(lab: Lab, into: Path) -> None:
    """The child has two replicas, and is stopped before a write outdates the second."""
    root = lab.router("root")
    root.register(lab.origin.definition())
    edge = lab.router("edge", "--parent", root.mesh)
    root.call("POST", "services/dots/invalidate")
    lab.ask_until_replica(edge, FIRST_SPOT)
    (kept,) = edge.replicas()
    lab.ask_until_replica(edge, SECOND_SPOT)
    lab.ask_until_replica(root, THIRD_SPOT)
    edge.stop()
    lab.write(root, SECOND_SPOT, "missed")
    definition = root.call("GET", "services/dots")
    cells = {"root": list(root.replicas()), "edge": [kept]}
    root.stop()
    for name, count in [("root", 1), ("edge", 2)]:
        index, _ = unseal(lab.folder / name / "routers" / name / "index")
        assert len(index["replicas"]) == count, index
    anonymous = ["--owner=0", "--group=0", "--numeric-owner", "--mtime=2000-01-01"]
    run("tar", "-czf", into / "data.tar.gz", *anonymous, "-C", lab.folder, "root", "edge")
    write(into / "data.json", {"definition": definition, "good_cells": cells})


def record_monitoring(lab: Lab, into: Path) -> None:
    monitored = Monitored(lab)

    def full_statuses() -> Any:
        statuses = monitored.statuses()
        wanted = {".services[].hottest[].mean_ms: float", ".services[].link_ms: float"}
        return statuses if wanted <= fields(statuses["edge"]) else None

    write(into / "status.json", until("a status with a hot cell", full_statuses))
    write(into / "metrics.json", monitored.metrics())


class Tap(MeshPort):
    """Stands between a child and its parent, and keeps what passes."""

    def __init__(self, parent: Router) -> None:
        super().__init__()
        self.parent = parent
        self.down: list[Any] = []
        self.up: list[Any] = []
        self.exchanges: list[Exchange] = []

    def answer(self, request: Request) -> Reply:
        reply = send(self.parent.mesh, request)
        self.exchanges.append(Exchange(request, reply))
        return reply

    def serve_link(self, request: Request, accept: Callable[[Reply], Link]) -> None:
        reply, above = open_link(self.parent.mesh, request)
        self.exchanges.append(Exchange(request, reply))
        below = accept(reply)

        def carry(source: Link, sink: Link, kept: list[Any]) -> None:
            def hear(frame: Any) -> None:
                if frame is not None:
                    kept.append(frame)
                sink.send(frame)

            source.listen(hear)
            sink.close()

        # The links for measurements have a protocol of their own, which is not pinned.
        down, up = (self.down, self.up) if request.channel == "link" else ([], [])
        threading.Thread(target=carry, args=[above, below, down], daemon=True).start()
        carry(below, above, up)

    def kinds(self) -> set[str]:
        frames = {frame_kind(frame) for frame in self.down + self.up}
        return frames | {exchange.request.kind for exchange in self.exchanges}

    def wait_for(self, kind: str) -> None:
        until(f"a message of the kind `{kind}`", lambda: kind in self.kinds())


def record_mesh(lab: Lab, into: Path) -> None:
    root = lab.router("root")
    root.register(lab.origin.definition())
    with closing(Tap(root)) as tap:
        edge = lab.router("edge", "--parent", tap.url, "--compress", "never")
        leaf = lab.router("leaf", "--parent", edge.mesh)
        provoke_updates(lab, tap, edge)
        provoke_needs(lab, tap, edge)
        lab.write(edge, FIRST_SPOT, "written")
        edge.call("POST", "services/dots/invalidate")
        tap.wait_for("clear")
        leaf.stop()

        # A child that restarts with a replica asks what it has missed.
        lab.ask_until_replica(edge, FIRST_SPOT)
        edge.stop()
        root.call("POST", "services/dots/invalidate", {"region": "x=100..101,y=100..101"})
        edge = lab.router("edge", "--parent", tap.url, "--compress", "always")
        tap.wait_for("caught_up")
        lab.ask(edge, "/dots?w=50&e=60&s=50&n=60")
        edge.register(EVENTS.format(origin=lab.origin.url))
        edge.call("POST", "services/events/invalidate", {"region": EVENTS_REGION})
        edge.call("DELETE", "services/slow")
        until(f"each of {FRAME_KINDS}", lambda: FRAME_KINDS <= tap.kinds())
        edge.stop()
    mesh = {
        "definitions": [lab.origin.definition(), lab.origin.slow_definition()],
        "down": novel_frames(tap.down),
        "up": novel_frames(tap.up),
        "exchanges": novel_exchanges(tap.exchanges),
    }
    write(into / "mesh.json", mesh)


def provoke_updates(lab: Lab, tap: Tap, edge: Router) -> None:
    lab.ask_until_replica(edge, FIRST_SPOT)
    tap.wait_for("subscribe")
    x, y = FIRST_SPOT
    for update, kind in [
        ({"kind": "refresh"}, "push refresh digest"),
        ({"kind": "append", "region": f"x={x + 1},y={y + 1}"}, "push append records"),
        ({"kind": "delete", "region": f"x={x + 2},y={y + 2}"}, "push delete records"),
        ({"kind": "delete", "id": "2100"}, "change invalidate record"),
    ]:
        edge.call("POST", "services/dots/update", update)
        tap.wait_for(kind)
    # The child holds nothing here, so it is told only the invalidation's number.
    tap.parent.call("POST", "services/dots/invalidate", {"region": "x=120..121,y=120..121"})
    tap.wait_for("mark")


def provoke_needs(lab: Lab, tap: Tap, edge: Router) -> None:
    """The child reports a hot cell, the parent replicates it, and the child checks a hit."""
    edge.register(lab.origin.slow_definition())

    def has_parents_replica() -> bool:
        lab.ask(edge, lab.slow_box())
        return bool(tap.parent.services()["slow"]["replicas"])

    until("a replica at the parent", has_parents_replica)
    repeated = lab.box(SECOND_SPOT, "slow")
    until("a check", lambda: lab.ask(edge, repeated) and "check" in tap.kinds())


def novel_frames(frames: list[Any]) -> list[Any]:
    """Keeps each frame that shows a new kind, field or type, or the first need for a service."""
    seen: set[tuple[str, str]] = set()
    kept = []
    for frame in frames:
        shown = {(frame_kind(frame), field) for field in fields(frame)}
        needs = frame.get("report", {}).get("needs", [])
        shown |= {("need", need["key"]["service"]) for need in needs}
        if not shown <= seen:
            kept.append(frame)
        seen |= shown
    return kept


def novel_exchanges(exchanges: list[Exchange]) -> list[Any]:
    """Keeps each different call, and the first other exchange with each set of headers."""
    kept: dict[Any, Any] = {}
    for exchange in exchanges:
        request, reply = exchange.request, exchange.reply
        key = (request.kind, request.body, frozenset(request.headers), frozenset(reply.headers))
        kept.setdefault(key, asdict(exchange))
    return list(kept.values())


def write(path: Path, value: Any) -> None:
    path.write_text(json.dumps(value, indent=1) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description="Records a release's fixtures.")
    parser.add_argument("commit", help="the release's commit, which names the fixtures' folder")
    parser.add_argument("binary", type=Path, help="a `cellway` built from that commit")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch) / "fixtures"
        draft.mkdir()

        def new_lab() -> closing[Lab]:
            return closing(Lab(Path(tempfile.mkdtemp(dir=scratch)), arguments.binary.absolute()))

        with new_lab() as lab:
            record_definitions(lab, arguments.commit, draft)
        for record in [record_data, record_monitoring, record_mesh]:
            with new_lab() as lab:
                record(lab, draft)
        folder = FIXTURES / arguments.commit.replace("/", "-")
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(draft, folder)


if __name__ == "__main__":
    main()
