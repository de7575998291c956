"""Brings routers into a state in which their status and metrics show all that they can."""

import re
from typing import Any

from routers import FIRST_SPOT, Lab

from support import until


class Monitored:
    """A root, a child with a replica, a child with a peer, and a member that joined by gossip."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        root = lab.router("root")
        root.register(lab.origin.definition())
        self.edge = lab.router("edge", "--parent", root.mesh)
        lab.ask_until_replica(self.edge, FIRST_SPOT)
        twin = lab.router("twin", "--parent", root.mesh, "--peer", self.edge.mesh)
        member = lab.router("member", "--join", root.mesh)
        until("the member to be known", lambda: len(root.status()["members"]) == 2)
        until("the peer to be heard", lambda: twin.status()["peers"][0]["name"])
        self.routers = [root, self.edge, twin, member]

    def statuses(self) -> dict[str, Any]:
        """Each router's status, just after some requests have made a cell hot."""
        for _ in range(10):
            self.lab.ask(self.edge, self.lab.box(FIRST_SPOT))
        return {router.name: router.status() for router in self.routers}

    def metrics(self) -> list[str]:
        return series("".join(router.metrics() for router in self.routers))


def series(page: str) -> list[str]:
    """The types and series on a page of metrics, without their values or any port.

    A histogram has series only for the outcomes that have happened. So the values of those labels
    are left out there, and `cellway_requests_total` pins them.
    """
    found = set()
    for line in page.splitlines():
        if line.startswith("# TYPE"):
            found.add(line)
        elif not line.startswith("#"):
            is_histogram = line.startswith("cellway_request_duration_seconds")
            labels = "from|outcome" if is_histogram else "url"
            found.add(re.sub(rf'({labels})="[^"]*"', r"\1=*", line.rsplit(" ", 1)[0]))
    return sorted(found)
