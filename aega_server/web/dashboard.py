"""The live, read-only dashboard: an HTTP server under the same access rules as gRPC."""

import base64
import logging
import socket
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any, Self
from urllib.parse import parse_qs, urlsplit

from aega_client import StudyNotFound
from aega_client.security import is_loopback
from aega_server.rpc.access import OTHER_USER_MESSAGE, Access
from aega_server.store.studies import Studies
from aega_server.web.feed import Feed
from aega_server.web.page import render_page

_log = logging.getLogger("aega_server")

_SECURITY_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_JSON_HEADERS = {"Content-Type": "application/json"}
_AUTHENTICATE_HEADERS = {"WWW-Authenticate": 'Basic realm="AEGA: the token is the password", charset="UTF-8"'}

type _Reply = tuple[HTTPStatus, bytes, dict[str, str]]


class Dashboard:
    """Serves the studies' pages from a thread, inside a `with` block.

    Attributes:
        url: where to point a browser. Port 0 picks a free port.

    Raises:
        ValueError: the access rules forbid this host.
        OSError: the port cannot be opened.
        ImportError: Plotly is not installed.
    """

    def __init__(self, studies: Studies, host: str, port: int, access: Access) -> None:
        access.check_host(host)
        host, content = host.strip("[]"), render_page(None)
        try:
            self._server = _DashboardServer(host, port, access, Feed(studies), content)
        except OSError as error:
            raise OSError(
                f"the dashboard cannot listen on {host} port {port}: {error.strerror or error}"
            ) from None
        scheme, name = "https" if self._server.tls else "http", f"[{host}]" if ":" in host else host
        self.url = f"{scheme}://{name}:{self._server.server_address[1]}"

    def __enter__(self) -> Self:
        threading.Thread(
            target=self._server.serve_forever, args=(0.1,), name="dashboard", daemon=True
        ).start()
        return self

    def __exit__(self, *error: object) -> None:
        self._server.shutdown()
        self._server.server_close()


class _DashboardServer(ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # there it would let two servers share a port
    request_queue_size = 64

    def __init__(self, host: str, port: int, access: Access, feed: Feed, page: bytes) -> None:
        self.access, self.feed, self.page = access, feed, page
        self.tls, self.is_loopback = access.create_ssl_context(), is_loopback(host)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _DashboardHandler)
        if self.tls:  # each handshake runs in its own thread, so a silent peer blocks no other
            self.socket = self.tls.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a closed tab or a failed handshake is routine
            _log.exception("the dashboard failed to answer")


class _DashboardHandler(BaseHTTPRequestHandler):
    server: _DashboardServer
    timeout = 30

    def do_GET(self) -> None:
        status, body, headers = self._build_reply()
        self.send_response(status)
        for name, value in (_SECURITY_HEADERS | headers | {"Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def _build_reply(self) -> _Reply:
        access = self.server.access
        if access.is_owner_only and not access.accepts_peer(
            self.client_address[:2], [self.connection.getsockname()[:2]]
        ):
            return _build_error_reply(HTTPStatus.FORBIDDEN, OTHER_USER_MESSAGE)
        if not access.accepts_token(self._get_token()):
            return _build_error_reply(
                HTTPStatus.UNAUTHORIZED, "Give the server's token as the password.", _AUTHENTICATE_HEADERS
            )
        if self._is_misdirected():
            return _build_error_reply(
                HTTPStatus.FORBIDDEN, "Without a token, open this as localhost or 127.0.0.1."
            )
        try:
            return self._route_request()
        except StudyNotFound as error:
            return _build_error_reply(HTTPStatus.NOT_FOUND, str(error))
        except (OSError, ValueError) as error:
            return _build_error_reply(HTTPStatus.INTERNAL_SERVER_ERROR, str(error))

    def _route_request(self) -> _Reply:
        path, _, query = self.path.partition("?")
        feed, name = self.server.feed, parse_qs(query).get("name", [""])[0]
        match path:
            case "/":
                return HTTPStatus.OK, self.server.page, {"Content-Type": "text/html; charset=utf-8"}
            case "/data/studies":
                return HTTPStatus.OK, feed.get_overview(), _JSON_HEADERS
            case "/data/workers":
                return HTTPStatus.OK, feed.get_workers(name), _JSON_HEADERS
            case "/data/study":
                tag, body = feed.get_view(name)
                if self.headers["If-None-Match"] == tag:
                    return HTTPStatus.NOT_MODIFIED, b"", {"ETag": tag}
                return HTTPStatus.OK, body, _JSON_HEADERS | {"ETag": tag}
        return _build_error_reply(HTTPStatus.NOT_FOUND, "There is no such page.")

    def _get_token(self) -> str:
        """The bearer token, or the password that a browser asked its user for."""
        scheme, _, credentials = self.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return credentials.strip()
        try:
            return (
                base64.b64decode(credentials).decode().partition(":")[2] if scheme.lower() == "basic" else ""
            )
        except ValueError:
            return ""

    def _is_misdirected(self) -> bool:
        """Whether this may be a foreign site that points its own name at loopback (DNS rebinding)."""
        if self.server.access.token is not None or not self.server.is_loopback:
            return False
        try:
            return not is_loopback(urlsplit(f"//{self.headers['Host']}").hostname or "")
        except ValueError:
            return True

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing: an open page polls every few seconds."""


def _build_error_reply(status: HTTPStatus, message: str, headers: dict[str, str] | None = None) -> _Reply:
    return status, message.encode(), {"Content-Type": "text/plain; charset=utf-8", **(headers or {})}
