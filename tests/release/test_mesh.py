"""A current router understands the release's messages, and sends it only what it understood."""

import json
import zlib
from collections.abc import Iterator
from contextlib import closing

import pytest
from pinned import Exchange, Recording, Release, Relocation
from routers import FIRST_SPOT, SECOND_SPOT, Lab, Router
from shapes import departures, includes
from stand_ins import Child, Parent, content
from wire import Reply, Request, frame_kind

from support import until

# These differ from one message to the next. The other mesh headers must keep their values too.
VARYING = {f"cellway-{name}" for name in ["identity", "link", "seen", "service-time", "spelling"]}
# Whether a message has these depends on what the routers hold and have measured.
OCCASIONAL = {"cellway-age", "cellway-fill-rate"}


def assert_mesh_headers_kept(message: Request | Reply, pinned: Request | Reply) -> None:
    for name, value in pinned.headers.items():
        if name.startswith("cellway-") and name not in OCCASIONAL or name == "upgrade":
            assert name in message.headers, (name, message)
            assert name in VARYING or message.headers[name] == value, (name, message)


@pytest.fixture
def root(lab: Lab) -> Router:
    root = lab.router("root")
    root.register(lab.origin.definition())
    return root


@pytest.fixture
def child(release: Release, lab: Lab, root: Router) -> Iterator[Child]:
    """The release as a child. A root calls the origin, so the recording is pointed at the lab's."""
    mesh = release.read("mesh.json")
    moved = Relocation(lab, mesh["definitions"]).apply(json.dumps(mesh))
    with closing(Child(Recording(json.loads(moved)), root.mesh)) as child:
        yield child


@pytest.fixture
def parent(release: Release, lab: Lab) -> Iterator[Parent]:
    """The release as a parent. A child never calls the origin, so the recording is used as it is."""
    with closing(Parent(Recording(release.read("mesh.json")), lab.origin)) as parent:
        yield parent


def replay(lab: Lab, child: Child, exchange: Exchange) -> Reply:
    reply = child.send(exchange.request)
    assert reply.status == exchange.reply.status, reply
    assert_mesh_headers_kept(reply, exchange.reply)
    if exchange.request.channel == "call":
        assert not departures(json.loads(reply.body), [json.loads(exchange.reply.body)]), reply
    else:
        body = reply.body.encode("latin-1")
        if "cellway-deflate" in reply.headers:
            body = zlib.decompressobj(-zlib.MAX_WBITS).decompress(body)
        assert body == lab.origin.answer(exchange.request.target)
    return reply


def test_a_parent_serves_a_child_of_the_release(lab: Lab, root: Router, child: Child) -> None:
    recording, heard = child.recording, child.heard
    assert_mesh_headers_kept(child.reply, recording.exchange("link").reply)
    assert root.status()["children"] == ["edge"]
    child.say("has_children")
    child.say("subscribe")
    until("the subscription", lambda: root.status()["subscriptions"] == 1)

    for exchange in recording.exchanges:
        if exchange.request.channel not in ["link", "measure"]:
            replay(lab, child, exchange)
        # A later invalidation would overtake an update that is still being fetched.
        if exchange.request.kind == "call update":
            update = json.loads(exchange.request.body)["update"]["update"]
            if update["id"] is None:
                payload = "digest" if update["kind"] == "refresh" else "records"
                heard.wait_for(f"push {update['kind']} {payload}")
        # A child that has caught up may hold anything, so it is sent every later invalidation.
        if exchange.request.kind == "relay write":
            written = heard.wait_for("change invalidate whole")["mark"]
            child.say("resume", mark=written | {"number": written["number"] - 1})
            assert heard.wait_for("caught_up")["missed"]
    assert "edge" in root.call("POST", "services/dots/invalidate")["applied"]
    child.say("clear")
    until("the subscription to end", lambda: root.status()["subscriptions"] == 0)

    # The same calls must lead to the same regions and digests, not just to the same fields.
    for frame in recording.down:
        kind = frame_kind(frame)
        if kind.startswith("change invalidate"):
            heard.wait_for(kind, change=content(frame)["change"])
        elif kind == "push refresh digest":
            update = content(frame)["update"]
            heard.wait_for(kind, update={it: update[it] for it in ["key", "region", "payload"]})
    heard.assert_release_reads_all()
    heard.assert_every_kind_came()
    assert child.link.is_open and not root.lost_links()


def test_a_parent_places_what_the_release_reports(lab: Lab, root: Router, child: Child) -> None:
    root.register(lab.origin.slow_definition())
    need = child.recording.need()
    child.needs = [need]
    # The report is what asks for the replica. The requests give the parent one to make a fill from.
    relay = child.recording.exchange("relay")

    def is_answered_by_replica() -> bool:
        relay.request.target = lab.box(SECOND_SPOT, "slow")
        headers = replay(lab, child, relay).headers
        return "detail=replica" in headers["cache-status"] and "cellway-age" in headers

    until("a replica at the parent", is_answered_by_replica)
    assert [it["cell"] for it in root.services()["slow"]["replicas"]] == [need["key"]["cell"]]
    child.heard.assert_release_reads_all()
    assert child.link.is_open and not root.lost_links()


def assert_release_reads_requests(parent: Parent) -> None:
    for request in list(parent.requests):
        pinned = parent.recording.exchange(request.kind.removesuffix(" deflate")).request
        assert request.version == pinned.version, request
        assert_mesh_headers_kept(request, pinned)


def test_a_child_follows_a_parent_of_the_release(lab: Lab, parent: Parent) -> None:
    recording, heard = parent.recording, parent.heard
    edge = lab.router("edge", "--parent", parent.url, "--compress", "never")
    lab.router("leaf", "--parent", edge.mesh)
    lab.ask_until_replica(edge, FIRST_SPOT)
    key = content(recording.frame("subscribe"))["key"]
    heard.wait_for("subscribe", key=key)

    def seconds_left() -> int:
        return edge.replicas()[key["cell"]]["expires_in_s"]

    # An update states its expiry by the child's clock. Its digest must match the child's own.
    assert seconds_left() <= 3600 - Parent.AGE_SECONDS
    refresh = recording.frame("push refresh digest")
    content(refresh)["update"]["expires"]["secs"] = heard.wait_for("clock")["secs"] + 3600
    parent.say(refresh)
    until("the refresh to extend the replica", lambda: seconds_left() > 3000)

    for frame in recording.down:
        kind = frame_kind(frame)
        if kind not in ["welcome", "caught_up"]:
            parent.say(frame)
        if kind.startswith("change"):
            receipt = heard.wait_for("ack", id=content(frame)["id"])["receipt"]
            assert "edge" in [router["name"] for router in receipt["applied"]]
    assert "slow" in edge.services()
    until("the invalidations to drop the replica", lambda: not edge.replicas())
    heard.wait_for("clear", **key)

    def has_reported_a_need() -> bool:
        lab.ask(edge, lab.slow_box())
        needs = [need for report in heard.of_kind("report") for need in content(report)["needs"]]
        return any(includes(need["key"], recording.need()["key"]) for need in needs)

    until("a report with a need", has_reported_a_need)
    repeated = lab.box(SECOND_SPOT, "slow")
    until("a check", lambda: lab.ask(edge, repeated) and "check" in parent.kinds())
    lab.write(edge, FIRST_SPOT, "written")

    heard.assert_release_reads_all()
    assert_release_reads_requests(parent)
    assert {"has_children", "join"} <= {frame_kind(frame) for frame in heard.frames}
    assert len(parent.links) == 1 and parent.links[0].is_open and not edge.lost_links()


def test_a_restarted_child_catches_up_from_the_release(lab: Lab, parent: Parent) -> None:
    options = ["--parent", parent.url, "--compress", "always"]
    edge = lab.router("edge", *options)
    # The recorded answer names one invalidation that was missed, which is in this spot.
    lab.ask_until_replica(edge, (96, 96))
    (outdated,) = edge.replicas()
    lab.ask_until_replica(edge, FIRST_SPOT)
    good = edge.replicas().keys() - {outdated}
    edge.stop()

    edge = lab.router("edge", *options)
    parent.heard.wait_for("resume", mark=content(parent.recording.frame("welcome"))["mark"])
    until("only the outdated replica to go", lambda: edge.replicas().keys() == good)
    parent.heard.assert_release_reads_all()
    assert_release_reads_requests(parent)
    assert "relay deflate" in parent.kinds()
    assert parent.links[-1].is_open and not edge.lost_links()


def test_a_child_passes_calls_to_the_release(lab: Lab, parent: Parent) -> None:
    edge = lab.router("edge", "--parent", parent.url)
    for exchange in parent.recording.calls():
        match json.loads(exchange.request.body):
            case {"register": definition}:
                outcome = edge.call("POST", "services", definition)
            case {"unregister": {"service": name}}:
                outcome = edge.call("DELETE", f"services/{name}")
            case {"invalidate": {"service": name, "region": region}}:
                outcome = edge.call("POST", f"services/{name}/invalidate", {"region": region})
            case {"update": {"service": name, "update": update}}:
                outcome = edge.call("POST", f"services/{name}/update", update)
            case call:
                pytest.fail(f"this test does not know how to cause {call}")
        assert includes(outcome, json.loads(exchange.reply.body)["Ok"])
    assert_release_reads_requests(parent)
