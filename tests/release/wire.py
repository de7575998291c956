"""Speaks the mesh protocol without Cellway's code, so that a test can stand in for a router."""

import http.client
import json
import socket
import socketserver
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.events import DataReceived, RequestReceived, ResponseReceived, StreamEnded
from h2.exceptions import ProtocolError

# What a router that stops in the middle of an exchange causes.
DISCONNECTED = (OSError, EOFError, ProtocolError)
# These describe one connection or one body, so whoever sends a message writes them afresh.
FRAMING = {"host", "content-length", "transfer-encoding"}


@dataclass
class Request:
    """Header names are in lower case. Each character of a body stands for one byte."""

    version: str
    method: str
    target: str
    headers: dict[str, str]
    body: str

    @property
    def channel(self) -> str:
        return self.headers["cellway-channel"]

    @property
    def kind(self) -> str:
        """The channel, and what sets the request apart on it, such as `call register`."""
        words = [self.channel]
        if self.channel == "call":
            words.append(tag(json.loads(self.body)))
        if self.channel == "relay" and self.method == "POST":
            words.append("write")
        if "cellway-deflate" in self.headers:
            words.append("deflate")
        return " ".join(words)


@dataclass
class Reply:
    status: int
    headers: dict[str, str]
    body: str


def tag(variant: Any) -> str:
    """The name of an enum's variant, which JSON has as a string or as an object's only key."""
    return variant if isinstance(variant, str) else "+".join(variant)


def frame_kind(frame: Any) -> str:
    """The names of the enum variants in a link's frame, such as `change invalidate part`.

    A router closes the link if it does not know one of them.
    """
    if tag(frame) != "fresh":
        return tag(frame)
    fresh = frame["fresh"]
    words = [tag(fresh)]
    if words == ["change"]:
        change = fresh["change"]["change"]
        words.append(tag(change))
        if "invalidate" in change:
            words.append(tag(change["invalidate"]["reach"]))
    elif words == ["push"]:
        update = fresh["push"]["update"]
        words += [update["kind"], tag(update["payload"])]
    return " ".join(words)


class Link:
    """An upgraded connection, which carries JSON frames that each have a 4-byte length."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self.sending = threading.Lock()
        self.is_open = True

    def send(self, frame: Any) -> None:
        """Sends a frame, or a heartbeat for `None`. A link that has ended shows in `is_open`."""
        data = b"" if frame is None else json.dumps(frame).encode()
        with self.sending, suppress(OSError):
            self.connection.sendall(len(data).to_bytes(4) + data)

    def listen(self, hear: Callable[[Any], None]) -> None:
        """Passes on each frame, and `None` for a heartbeat, until the link ends."""
        try:
            with suppress(OSError), self.connection.makefile("rb") as stream:
                while length := stream.read(4):
                    data = stream.read(int.from_bytes(length))
                    hear(json.loads(data) if data else None)
        finally:
            self.close()

    def close(self) -> None:
        self.is_open = False
        with suppress(OSError):
            self.connection.shutdown(socket.SHUT_RDWR)


def send(url: str, request: Request) -> Reply:
    """Sends a request to a mesh port on a new connection, in its own version of HTTP."""
    with connect(url) as connection:
        if request.version == "HTTP/2":
            return exchange_http2(connection, url, request)
        connection.sendall(encode_request(url, request))
        reply = http.client.HTTPResponse(connection)
        reply.begin()
        return Reply(reply.status, unframed(reply.getheaders()), reply.read().decode("latin-1"))


def open_link(url: str, request: Request) -> tuple[Reply, Link]:
    connection = connect(url)
    connection.sendall(encode_request(url, request))
    start, headers = read_head(connection)
    return Reply(int(start[1]), unframed(headers.items()), ""), Link(connection)


class MeshPort(socketserver.ThreadingTCPServer):
    """Listens as a parent does. A subclass says how to answer requests and what to do on links."""

    daemon_threads = True

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), socketserver.BaseRequestHandler)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def answer(self, request: Request) -> Reply:
        raise NotImplementedError

    def serve_link(self, request: Request, accept: Callable[[Reply], Link]) -> None:
        raise NotImplementedError

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def finish_request(self, connection: Any, _address: Any) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(*DISCONNECTED):
            if connection.recv(3, socket.MSG_PEEK | socket.MSG_WAITALL) == b"PRI":
                self.serve_http2(connection)
            else:
                self.serve_http1(connection)

    def serve_http1(self, connection: socket.socket) -> None:
        def accept(reply: Reply) -> Link:
            connection.sendall(encode("HTTP/1.1 101 Switching Protocols", reply.headers))
            return Link(connection)

        while True:
            (method, target, version), headers = read_head(connection)
            length = int(headers.get("content-length", 0))
            body = connection.recv(length, socket.MSG_WAITALL) if length else b""
            kept = unframed(headers.items())
            request = Request(version, method, target, kept, body.decode("latin-1"))
            if "upgrade" in headers:
                return self.serve_link(request, accept)
            reply = self.answer(request)
            headers = {**reply.headers, "content-length": str(len(reply.body))}
            start = f"HTTP/1.1 {reply.status} {http.client.responses[reply.status]}"
            connection.sendall(encode(start, headers, reply.body))

    def serve_http2(self, connection: socket.socket) -> None:
        session = H2Connection(H2Configuration(client_side=False, header_encoding="latin-1"))
        session.initiate_connection()
        arriving: dict[int, Request] = {}
        session_lock = threading.Lock()

        # Each reply has its own thread, or the child would measure the waiting as a slow link.
        def respond(stream: int, request: Request) -> None:
            with suppress(*DISCONNECTED):
                reply = self.answer(request)
                head = {":status": str(reply.status), **reply.headers}
                with session_lock:
                    send_http2(session, stream, head, reply.body)
                    connection.sendall(session.data_to_send())

        while data := connection.recv(65536):
            with session_lock:
                events = session.receive_data(data)
                connection.sendall(session.data_to_send())
            for event in events:
                if isinstance(event, RequestReceived):
                    head: Any = dict(event.headers)
                    arriving[event.stream_id] = Request(
                        "HTTP/2", head[":method"], head[":path"], unframed(head.items()), ""
                    )
                elif isinstance(event, DataReceived):
                    arriving[event.stream_id].body += event.data.decode("latin-1")
                elif isinstance(event, StreamEnded):
                    arguments = [event.stream_id, arriving.pop(event.stream_id)]
                    threading.Thread(target=respond, args=arguments, daemon=True).start()


def exchange_http2(connection: socket.socket, url: str, request: Request) -> Reply:
    session = H2Connection(H2Configuration(header_encoding="latin-1"))
    session.initiate_connection()
    head: Any = {":method": request.method, ":path": request.target, ":scheme": "http"}
    head[":authority"] = urlsplit(url).netloc
    send_http2(session, 1, head | request.headers, request.body)
    connection.sendall(session.data_to_send())
    body = ""
    while data := connection.recv(65536):
        for event in session.receive_data(data):
            if isinstance(event, ResponseReceived):
                head = dict(event.headers)
            elif isinstance(event, DataReceived):
                body += event.data.decode("latin-1")
            elif isinstance(event, StreamEnded):
                return Reply(int(head[":status"]), unframed(head.items()), body)
        connection.sendall(session.data_to_send())
    raise EOFError("the connection ended before the reply did")


def send_http2(session: H2Connection, stream: int, head: dict[str, str], body: str) -> None:
    """Every body in these tests fits in one frame, so flow control never comes into it."""
    session.send_headers(stream, list(head.items()), end_stream=not body)
    if body:
        session.send_data(stream, body.encode("latin-1"), end_stream=True)


def connect(url: str) -> socket.socket:
    return socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=60)


def encode_request(url: str, request: Request) -> bytes:
    framing = {"host": urlsplit(url).netloc, "content-length": str(len(request.body))}
    start = f"{request.method} {request.target} HTTP/1.1"
    return encode(start, framing | request.headers, request.body)


def encode(start: str, headers: dict[str, str], body: str = "") -> bytes:
    lines = [start, *(f"{name}: {value}" for name, value in headers.items()), "", body]
    return "\r\n".join(lines).encode("latin-1")


def read_head(connection: socket.socket) -> tuple[list[str], dict[str, str]]:
    """Reads a byte at a time, so that what follows the head stays in the socket."""
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        if not (byte := connection.recv(1)):
            raise EOFError("the connection ended before the head did")
        head += byte
    start, *lines = head.decode("latin-1").strip().split("\r\n")
    pairs = (line.split(":", 1) for line in lines)
    return start.split(" ", 2), {name.lower(): value.strip() for name, value in pairs}


def unframed(headers: Any) -> dict[str, str]:
    lowered = ((name.lower(), value) for name, value in headers)
    return {name: value for name, value in lowered if name not in FRAMING and name[0] != ":"}
