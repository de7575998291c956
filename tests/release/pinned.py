"""Reads a release's fixtures, and adapts the two things in them that cannot last.

One is the wall-clock time at which replicas expire. The other is the origin's port. The port is
in the definition, a digest of the definition is its revision, and the revision goes into each
variant, so all three change together.
"""

import json
import time
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from blake3 import blake3
from routers import FIRST_SPOT, Lab
from wire import Reply, Request, frame_kind

from support import run

FIXTURES = Path(__file__).resolve().parent / "fixtures"


@dataclass
class Exchange:
    request: Request
    reply: Reply


class Release:
    """The folder that `record.py` wrote for one release."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def read(self, name: str) -> Any:
        return json.loads((self.folder / name).read_text())

    def unpack_data(self, into: Path) -> None:
        run("tar", "-xzf", self.folder / "data.tar.gz", "-C", into)


class Recording:
    """What a parent and a child of the release said to each other, in order."""

    def __init__(self, mesh: Any) -> None:
        self.down: list[Any] = mesh["down"]
        self.up: list[Any] = mesh["up"]
        self.exchanges = [
            Exchange(Request(**exchange["request"]), Reply(**exchange["reply"]))
            for exchange in mesh["exchanges"]
        ]

    def frames(self, kind: str) -> list[Any]:
        """Copies of the frames of a kind, which the caller may change."""
        frames = [frame for frame in self.down + self.up if frame_kind(frame) == kind]
        return json.loads(json.dumps(frames))

    def frame(self, kind: str) -> Any:
        return self.frames(kind)[0]

    def need(self) -> Any:
        """The child's wish for a replica of the service `slow` at its parent."""
        needs = (need for frame in self.frames("report") for need in frame["report"]["needs"])
        return next(need for need in needs if need["key"]["service"] == "slow")

    def exchange(self, kind: str) -> Exchange:
        found = [exchange for exchange in self.exchanges if exchange.request.kind == kind]
        assert found, f"the release knew no request of the kind `{kind}`"
        return found[0]

    def calls(self) -> list[Exchange]:
        return [exchange for exchange in self.exchanges if exchange.request.channel == "call"]


class Relocation:
    """Makes recorded text speak of the lab's origin, in place of the one that was recorded."""

    def __init__(self, lab: Lab, definitions: list[str]) -> None:
        self.replacements = {}
        for old in definitions:
            origin = tomllib.loads(old)["origin"]
            new = old.replace(origin, lab.origin.url)
            self.replacements[origin] = lab.origin.url
            self.replacements[revision(old)] = revision(new)
            # The old variant is found as the new one is. So if the binary digests requests in a
            # new way, the recorded variant is left as it is, and no longer matches.
            self.replacements[variant(lab, old)] = variant(lab, new)

    def apply(self, text: str) -> str:
        for old, new in self.replacements.items():
            text = text.replace(old, new)
        return text

    def revive(self, folder: Path) -> None:
        """Rewrites one router's files as if it had stopped just now, with the lab's origin."""
        for path in [folder / "services", folder / "index", *folder.glob("replicas/*")]:
            if not path.exists():
                continue
            head, tail = unseal(path)
            head = json.loads(self.apply(json.dumps(head)))
            if path.name == "index":
                seconds = int(time.time()) - 1 - head["written"]["secs"]
                head["written"]["secs"] += seconds
                for replica in head["replicas"].values():
                    replica["summary"]["sent"]["secs"] += seconds
                    replica["summary"]["expires"]["secs"] += seconds
            path.unlink()
            seal(path.with_name(self.apply(path.name)), head, tail)


def revision(definition: str) -> str:
    """The revision of a definition that has no stylesheet."""
    return blake3(blake3(definition.encode()).digest()).hexdigest()


def variant(lab: Lab, definition: str) -> str:
    """The variant that all of the lab's reads of this service have."""
    file = lab.folder / "explained.toml"
    file.write_text(definition)
    target = lab.box(FIRST_SPOT, tomllib.loads(definition)["name"])
    return explain(lab.binary, file, target, lab.folder)["variant"]


def explain(binary: Path, definition: Path, request: str, scratch: Path) -> dict[str, str]:
    """What `cellway explain` makes of a request, without the wording that is meant for people."""
    (scratch / "request").write_text(request)
    output = run(binary, "explain", definition, scratch / "request")
    lines = {line[:10].strip(): line[10:].strip() for line in output.splitlines()}
    found = {label: lines[label] for label in ["operation", "region", "variant"] if label in lines}
    if "forwarded" in lines:
        found["forwarded"] = lines["forwarded"].split(":")[0]
    return found


def unseal(path: Path) -> tuple[Any, bytes]:
    """A sealed file is a BLAKE3 digest of the rest, a line of JSON, and any bytes after that."""
    content = path.read_bytes()
    assert blake3(content[32:]).digest() == content[:32], f"{path} is damaged"
    head, tail = content[32:].split(b"\n", 1)
    return json.loads(head), tail


def seal(path: Path, head: Any, tail: bytes) -> None:
    content = json.dumps(head, separators=(",", ":")).encode() + b"\n" + tail
    path.write_bytes(blake3(content).digest() + content)
