"""A read-only HTTP server for a fixed table of routes."""

import ipaddress
import logging
import socket
import sys
import threading
from collections.abc import Callable, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from rsu_decoder.common.errors import InputError
from rsu_decoder.common.health import Health
from rsu_decoder.common.worker import Worker
from rsu_decoder.network.daemon_settings import Address

MAX_CONNECTIONS = 32  # a thread each
_TIMEOUT_S = 5
_ACCEPT_S = 5.0  # between signs of life while nobody connects
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}

_log = logging.getLogger(__name__)


class Reply(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


Routes = Mapping[str, Callable[[], Reply]]


class WebServer(ThreadingTCPServer):
    daemon_threads = True
    timeout = 0  # `_accept` has done the waiting
    allow_reuse_address = sys.platform != "win32"  # where it would let two programs share a port
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, address: Address, routes: Routes, health: Health) -> None:
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        try:
            super().__init__(address, _Handler)
        except OSError as error:
            raise InputError(
                f"cannot serve on {address} ({error.strerror}); choose another with --web PORT"
            ) from error
        self._routes, self._health = routes, health
        self._free_slots = threading.Semaphore(MAX_CONNECTIONS)
        machine = socket.gethostname().lower()
        self._names = {"localhost", address.host, machine, machine.partition(".")[0] + ".local"}
        bound = ipaddress.ip_address(self.socket.getsockname()[0])
        host = "localhost" if bound.is_unspecified else address.host
        self.url = f"http://{Address(host, self.server_address[1])}/"
        self.is_public = not bound.is_loopback
        self._worker = Worker("web", self._accept, health)

    def _accept(self, worker: Worker) -> None:
        while not worker.is_stopping:
            if worker.select([self.socket], [], _ACCEPT_S)[0]:
                self.handle_request()

    def close(self) -> None:
        self._worker.stop()
        self.server_close()

    def reply(self, host: str, target: str) -> Reply:
        if not self._is_ours(host):
            advice = b"This is not the server's name; use its IP address.\n"
            return Reply(advice, status=HTTPStatus.FORBIDDEN)
        route = self._routes.get(target.partition("?")[0])
        return route() if route else Reply(b"Not found.\n", status=HTTPStatus.NOT_FOUND)

    def _is_ours(self, host: str) -> bool:
        """Against DNS rebinding: another site could point its own name here and read the data.

        It cannot do so with an IP address, so any of those is accepted.
        """
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return name in self._names or ipaddress.ip_address(name) is not None
        except ValueError:
            return False

    def verify_request(self, request: Any, client_address: Any) -> bool:
        has_slot = self._free_slots.acquire(blocking=False)
        self._health.count({"web": not has_slot})
        return has_slot

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._free_slots.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(error := sys.exc_info()[1], OSError):  # which is a client that left
            self._health.note("web", f"a web request failed: {error!r}")


class _Handler(BaseHTTPRequestHandler):
    server: WebServer
    timeout = _TIMEOUT_S

    def do_GET(self) -> None:
        reply = self.server.reply(self.headers.get("Host", ""), self.path)
        self.send_response(reply.status)
        self.send_header("Content-Type", reply.content_type)
        self.send_header("Content-Length", str(len(reply.body)))
        for name, value in _HEADERS.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(reply.body)

    do_HEAD = do_GET

    def version_string(self) -> str:
        return "ncee"

    def log_message(self, format: str, *args: Any) -> None:
        _log.debug(format, *args)
