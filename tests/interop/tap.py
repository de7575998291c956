"""A relay in front of an origin, which counts what it is asked for with and without a router."""

import http.client
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

HOP_HEADERS = {"connection", "content-length", "transfer-encoding"}


class Tap(ThreadingHTTPServer):
    """`measure` gives the size of a reply's body, in whatever unit is of interest."""

    request_queue_size = 256

    def __init__(self, origin, measure=len):
        super().__init__(("127.0.0.1", 0), Relay)
        self.origin = origin.removeprefix("http://")
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.measure = measure
        self.counts = Counter()
        self.lock = threading.Lock()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def take(self):
        """The "calls" and "size" since it was last asked, each by "router" and "direct"."""
        with self.lock:
            counts, self.counts = self.counts, Counter()
        return counts


class Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        # Replies are measured without any content coding.
        headers = {k: v for k, v in self.headers.items() if k.lower() != "accept-encoding"}
        connection = http.client.HTTPConnection(self.server.origin, timeout=120)
        connection.request(self.command, self.path, body or None, headers)
        reply = connection.getresponse()
        body = reply.read()
        connection.close()
        caller = "router" if "Via" in self.headers else "direct"
        size = self.server.measure(body)
        with self.server.lock:
            self.server.counts.update({(caller, "calls"): 1, (caller, "size"): size})
        self.send_response_only(reply.status)
        for name, value in reply.headers.items():
            if name.lower() not in HOP_HEADERS:
                self.send_header(name, value)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET
