"""A parent and a child that behave as the release did, by replaying what it said.

They change only what must answer the other end: a round, an id, a mark, or a time.
"""

import json
import threading
import time
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dots_service import Origin, delay
from pinned import Recording
from shapes import departures, includes
from wire import Link, MeshPort, Reply, Request, frame_kind, open_link, send

from support import until

BEAT_SECONDS = 0.25


def content(frame: Any) -> Any:
    """The fields of a frame, without the variants' names around them."""
    (inner,) = frame.get("fresh", frame).values()
    return inner


def keep_sending(link: Link, frame: Any) -> None:
    def beat() -> None:
        while link.is_open:
            link.send(frame)
            time.sleep(BEAT_SECONDS)

    threading.Thread(target=beat, daemon=True).start()


class Heard:
    """The frames that the current router has sent, and the release's frames to hold them to."""

    def __init__(self, pinned: list[Any]) -> None:
        self.pinned = pinned
        self.frames: list[Any] = []

    def of_kind(self, kind: str) -> list[Any]:
        return [frame for frame in self.frames if frame_kind(frame) == kind]

    def wait_for(self, kind: str, **values: Any) -> Any:
        """Waits for a frame of this kind with these values, and returns its fields."""

        def matches() -> list[Any]:
            return [it for it in self.of_kind(kind) if includes(content(it), values)]

        return content(until(f"a frame of the kind `{kind}` with {values}", matches)[-1])

    def assert_release_reads_all(self) -> None:
        for frame in list(self.frames):
            examples = [it for it in self.pinned if frame_kind(it) == frame_kind(frame)]
            assert examples, f"the release would close the link at {frame}"
            assert not departures(frame, examples), frame

    def assert_every_kind_came(self) -> None:
        for kind in {frame_kind(frame) for frame in self.pinned}:
            until(f"a frame of the kind `{kind}`", lambda kind=kind: self.of_kind(kind))


class Child:
    """Joins a parent, reports on each poll and acknowledges each change."""

    def __init__(self, recording: Recording, parent: str) -> None:
        self.recording = recording
        self.parent = parent
        self.heard = Heard(recording.down)
        self.needs: list[Any] = []
        self.reply, self.link = open_link(parent, recording.exchange("link").request)
        threading.Thread(target=self.link.listen, args=[self.hear], daemon=True).start()
        keep_sending(self.link, None)
        self.say("join")
        self.mark = self.heard.wait_for("welcome")["mark"]
        self.say("clock")

    def say(self, kind: str, **values: Any) -> None:
        """Sends the release's frame of this kind, with these values in place of its own."""
        frame = self.recording.frame(kind)
        if values:
            content(frame).update(values)
        self.link.send(frame)

    def hear(self, frame: Any) -> None:
        if frame is None:
            return
        self.heard.frames.append(frame)
        kind = frame_kind(frame)
        if kind == "poll":
            self.say("report", round=content(frame)["round"], needs=self.needs)
        elif kind.startswith("change"):
            self.say("ack", id=content(frame)["id"])

    def send(self, request: Request) -> Reply:
        headers = dict(request.headers)
        if "cellway-seen" in headers:
            headers["cellway-seen"] = "{history}-{number}".format(**self.mark)
        return send(self.parent, replace(request, headers=headers))

    def close(self) -> None:
        self.link.close()


class Parent(MeshPort):
    """Welcomes a child, polls it, and answers its requests with the origin's data."""

    # Every fill says that its data is this old, so that a refresh has a visible effect.
    AGE_SECONDS = 1800

    def __init__(self, recording: Recording, origin: Origin) -> None:
        super().__init__()
        self.recording = recording
        self.origin = origin
        self.heard = Heard(recording.up)
        self.links: list[Link] = []
        self.requests: list[Request] = []

    def say(self, frame: Any) -> None:
        self.links[-1].send(frame)

    def kinds(self) -> set[str]:
        """The kinds of request that have come."""
        return {request.kind for request in self.requests}

    def serve_link(self, request: Request, accept: Callable[[Reply], Link]) -> None:
        self.requests.append(request)
        link = accept(self.recording.exchange(request.kind).reply)
        if request.channel != "link":
            keep_sending(link, None)
            return link.listen(lambda _: None)
        self.links.append(link)
        keep_sending(link, self.recording.frame("beat"))
        link.listen(self.hear)

    def hear(self, frame: Any) -> None:
        if frame is None:
            return
        self.heard.frames.append(frame)
        kind = frame_kind(frame)
        if kind == "join":
            self.say(self.recording.frame("welcome"))
            keep_sending(self.links[-1], self.recording.frame("poll"))
        elif kind == "resume":
            answer = self.recording.frame("caught_up")
            content(answer)["id"] = content(frame)["id"]
            self.say(answer)

    def answer(self, request: Request) -> Reply:
        self.requests.append(request)
        if request.channel == "call":
            for exchange in self.recording.calls():
                if includes(json.loads(request.body), json.loads(exchange.request.body)):
                    return exchange.reply
            return Reply(400, {}, "the release never made this call")
        body = self.origin.answer(request.target)
        headers = dict(self.recording.exchange(request.kind.removesuffix(" deflate")).reply.headers)
        del headers["date"]
        seconds = delay(request.target)
        time.sleep(seconds)
        headers["cellway-service-time"] = str(int(seconds * 1e6))
        if request.channel == "fill":
            headers["cellway-age"] = str(self.AGE_SECONDS * 1000)
        if "cellway-deflate" in request.headers:
            headers["cellway-deflate"] = str(len(body))
            body = zlib.compress(body, wbits=-zlib.MAX_WBITS)
        return Reply(200, headers, body.decode("latin-1"))
