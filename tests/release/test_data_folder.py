"""An upgraded router takes up the data folder that the release left, and loses nothing."""

from typing import Any

import pytest
from pinned import Release, Relocation
from routers import FIRST_SPOT, SECOND_SPOT, THIRD_SPOT, Lab, Router, Spot
from shapes import includes

from support import until


@pytest.fixture
def stored(release: Release, lab: Lab) -> Any:
    """Unpacks the folders of `root` and `edge`, and returns what is known to be in them."""
    release.unpack_data(lab.folder)
    return release.read("data.json")


def assert_no_disk_errors(router: Router) -> None:
    assert "cellway_disk_errors_total 0" in router.metrics().splitlines(), router.log.read_text()


def move_to_the_labs_origin(lab: Lab, definition: str) -> None:
    """Points both folders at the lab's origin, and makes their replicas fresh again.

    Only a router can write the registry. So a root registers the moved definition, while the rest
    of its folder is set aside and stays as the release wrote it.
    """
    relocation = Relocation(lab, [definition])
    routers = lab.folder / "root/routers"
    aside = routers.rename(lab.folder / "aside")
    root = lab.router("root")
    root.register(relocation.apply(root.call("GET", "services/dots")["toml"]))
    root.stop()
    routers.rename(lab.folder / "unused")
    aside.rename(routers)
    for name in ["root", "edge"]:
        relocation.revive(lab.folder / name / "routers" / name)
    # The release passed this write on while the child was stopped.
    lab.origin.labels[SECOND_SPOT[0] + 4, SECOND_SPOT[1] + 4] = "missed"


def assert_stored_replica_answers(lab: Lab, router: Router, spot: Spot, cells: list[str]) -> None:
    assert set(cells) <= set(router.replicas())
    lab.ask_until_replica(router, spot)
    # A replica that had been dropped and filled again would have left a decision behind.
    steps = {it["step"] for it in router.status()["decisions"] if it["cell"] in cells}
    assert not steps & {"placed", "refreshed"}
    assert_no_disk_errors(router)


def test_the_root_knows_its_registered_service(stored: Any, lab: Lab) -> None:
    # Its replicas are set aside, so that it has no reason to call the origin that was recorded.
    (lab.folder / "root/routers/root/replicas").rename(lab.folder / "aside")
    root = lab.router("root")
    assert includes(root.call("GET", "services/dots"), stored["definition"])
    assert_no_disk_errors(root)


def test_the_child_knows_its_services_without_a_parent(stored: Any, lab: Lab) -> None:
    # The origin is no router, so it refuses every link.
    edge = lab.router("edge", "--parent", lab.origin.url)
    assert includes(edge.call("GET", "services/dots"), stored["definition"])
    assert_no_disk_errors(edge)


def test_stored_replicas_answer_as_the_origin_does(stored: Any, lab: Lab) -> None:
    move_to_the_labs_origin(lab, stored["definition"]["toml"])
    root = lab.router("root")
    assert_stored_replica_answers(lab, root, THIRD_SPOT, stored["good_cells"]["root"])

    # The root's stored history tells the child which of its two replicas a write has outdated.
    edge = lab.router("edge", "--parent", root.mesh)
    until("the child to catch up", lambda: len(edge.replicas()) < 2)
    assert_stored_replica_answers(lab, edge, FIRST_SPOT, stored["good_cells"]["edge"])
    lab.ask_until_replica(edge, SECOND_SPOT)


def test_the_root_remembers_its_child_by_identity(stored: Any, lab: Lab) -> None:
    move_to_the_labs_origin(lab, stored["definition"]["toml"])
    root = lab.router("root")
    assert root.call("POST", "services/dots/invalidate")["missing"] == ["edge"]
    lab.router("edge", "--parent", root.mesh)
    until("the child to join", lambda: root.status()["children"])
    assert root.call("POST", "services/dots/invalidate")["missing"] == []
