"""A proxy on loopback that stands before an S3 server, and lists, delays and spoils requests."""

import http.client
import socket
import struct
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

#: Faults that are answers, in place of the server's.
_REFUSALS = {
    "slow down": (503, "SlowDown"),
    "error": (500, "InternalError"),
    "forbid": (403, "AccessDenied"),
}
#: "reset" drops the request. "cut" lets it take effect, and drops the answer half-way.
#: "stall" never answers.
FAULTS = (*_REFUSALS, "reset", "cut", "stall")


@dataclass(frozen=True)
class Request:
    """``kind`` is LIST, or else the HTTP method. ``key`` is what is listed, or the object."""

    kind: str
    key: str


class Proxy(ThreadingHTTPServer):
    """Set these at any time:

    ``delay``: seconds added to every request.
    ``fault``: a function of a `Request` that gives None, more seconds of delay, or one of `FAULTS`.
    ``get_only``: act as a bucket that allows only GetObject, where a missing key is forbidden too.
    """

    request_queue_size = 256

    def __init__(self, endpoint_url):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.behind, self.url = urlsplit(endpoint_url).port, f"http://127.0.0.1:{self.server_port}"
        self.delay, self.fault, self.get_only = 0.0, lambda request: None, False
        self.requests, self.closing = [], threading.Event()

    def handle_error(self, request, client_address):
        """Clients are killed, and give up, in the middle of requests."""


@contextmanager
def proxy(endpoint_url):
    with Proxy(endpoint_url) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()


class _Relay(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def relay(self):
        server, length = self.server, int(self.headers.get("Content-Length", 0))
        body, request = self.rfile.read(length), self.described()
        if len(body) < length:  # S3 stores nothing of an upload that breaks off.
            return self.reset()
        server.requests.append(request)
        fault = server.fault(request)
        if server.get_only and request.kind not in ("GET", "HEAD"):
            fault = "forbid"
        time.sleep(server.delay + (fault if isinstance(fault, float) else 0))
        if fault in _REFUSALS:
            return self.refuse(fault)
        if fault == "stall":
            server.closing.wait()
        if fault in ("stall", "reset"):
            return self.reset()
        status, headers, content = self.ask_server(body)
        if server.get_only and status == 404:
            return self.refuse("forbid")
        if fault != "cut":
            return self.answer(status, headers, content)
        if content:
            self.answer(status, headers, content[: len(content) // 2])
        return self.reset()

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def described(self):
        url = urlsplit(self.path)
        key, prefix = unquote(url.path).lstrip("/").partition("/")[2], parse_qs(url.query)
        if self.command == "GET" and not key:
            return Request("LIST", prefix.get("prefix", [""])[0])
        return Request(self.command, key)

    def ask_server(self, body):
        connection = http.client.HTTPConnection("127.0.0.1", self.server.behind)
        headers = {name: value for name, value in self.headers.items() if name != "Expect"}
        try:
            connection.request(self.command, self.path, body, headers)
            response = connection.getresponse()
            content = response.read()
        finally:
            connection.close()
        own = ("connection", "transfer-encoding")
        headers = {n.lower(): v for n, v in response.getheaders() if n.lower() not in own}
        return response.status, {"content-length": len(content), **headers}, content

    def refuse(self, fault):
        status, code = _REFUSALS[fault]
        content = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
        self.answer(status, {"content-length": len(content)}, content)

    def answer(self, status, headers, content):
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    def reset(self):
        self.close_connection = True
        with suppress(OSError):
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.connection.close()
