"""Routers of the release and of the current version work as one tree.

`tests/release/mixed` runs these tests, and names the release's binary in `RELEASE_BINARY`.
"""

import os
import time
from itertools import pairwise
from pathlib import Path

import pytest
from routers import FIRST_SPOT, SECOND_SPOT, THIRD_SPOT, Lab, Router

from support import until

# A link is closed after 15 s of silence, so a tree must last longer than that to prove its links.
SHORTEST_LIFE_SECONDS = 17


def start_tree(lab: Lab, versions: list[str]) -> list[Router]:
    """Starts routers in a row, the root first. The lowest link is compressed."""
    binaries = {"old": Path(os.environ["RELEASE_BINARY"]), "new": lab.binary}
    tree: list[Router] = []
    for depth, version in enumerate(versions):
        options = ["--parent", tree[-1].mesh] if tree else []
        if depth == len(versions) - 1:
            options += ["--compress", "always"]
        tree.append(lab.router(f"{version}-{depth}", *options, binary=binaries[version]))
    return tree


@pytest.mark.parametrize("versions", ["old-new", "new-old", "new-old-new"])
def test_a_mixed_tree_works_as_one(lab: Lab, versions: str) -> None:
    """Every `lab.ask` here also compares the answer with the origin's."""
    tree = start_tree(lab, versions.split("-"))
    began = time.monotonic()
    root, entry = tree[0], tree[-1]
    names = sorted(router.name for router in tree)

    # A service reaches every router, whichever end it is registered at.
    for router, name in [(root, "dots"), (entry, "more")]:
        outcome = router.register(lab.origin.definition(name))
        assert (sorted(outcome["applied"]), outcome["missing"]) == (names, [])
        assert all(name in router.services() for router in tree)

    # The entry keeps what it has relayed, and then replicates what is hot.
    repeated = lab.box(THIRD_SPOT)
    until("a hit at the entry", lambda: "; hit" in lab.ask(entry, repeated))
    lab.ask_until_replica(entry, SECOND_SPOT, "more")
    for router in reversed(tree):
        lab.ask_until_replica(router, FIRST_SPOT)

    # Each router now holds the dot that this write changes, and must stop answering with it.
    lab.write(entry, FIRST_SPOT, "written")
    for router in reversed(tree):
        lab.ask(router, lab.box(FIRST_SPOT))

    # Updates go down every link to the entry's replicas, and a change made at the origin arrives.
    def has_every_parent_pushed() -> bool:
        root.call("POST", "services/dots/update", {"kind": "refresh"})
        return all("cellway_updates_pushed_total 0\n" not in it.metrics() for it in tree[:-1])

    lab.ask_until_replica(entry, SECOND_SPOT)
    until("a refresh to pass every link", has_every_parent_pushed, pause=0.3)
    x, y = (corner + 4 for corner in SECOND_SPOT)
    lab.origin.labels[x, y] = "appended"
    update = {"kind": "append", "region": f"x={x},y={y}"}
    outcome = entry.call("POST", "services/dots/update", update)
    assert (sorted(outcome["applied"]), outcome["missing"]) == (names, [])
    until("a hit with the change", lambda: "; hit" in lab.ask(entry, lab.box(SECOND_SPOT)))

    while time.monotonic() < began + SHORTEST_LIFE_SECONDS:
        lab.ask(entry, lab.box((lab.chance.randrange(120), lab.chance.randrange(120))))
        time.sleep(0.1)
    for parent, child in pairwise(tree):
        assert child.is_linked() and parent.status()["children"] == [child.name]
    assert not [line for router in tree for line in router.lost_links()]


@pytest.mark.parametrize("versions", ["old-new-old-new", "new-old-new-old"])
def test_a_mixed_mesh_works_as_one(lab: Lab, versions: str) -> None:
    """Each router joins through the one before it."""
    binaries = {"old": Path(os.environ["RELEASE_BINARY"]), "new": lab.binary}
    mesh: list[Router] = []
    for number, version in enumerate(versions.split("-")):
        options = ["--join", mesh[-1].mesh] if mesh else []
        mesh.append(lab.router(f"{version}-{number}", *options, binary=binaries[version]))
    until("all know all", lambda: all(len(it.call("GET", "status")["members"]) == 4 for it in mesh))

    mesh[-1].register(lab.origin.definition("dots"))
    until("all know the service", lambda: all("dots" in it.services() for it in mesh))
    for writer in mesh:
        for router in mesh:
            lab.ask(router, lab.box(FIRST_SPOT))
        lab.write(writer, FIRST_SPOT, f"by-{writer.name}")
