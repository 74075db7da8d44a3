"""Serves the live page on loopback, from threads of the command's own process.

Every path begins with a secret, so that another user of this computer, or a page from another
site, can neither watch nor stop the run.
"""

import _thread
import secrets
import signal
import sys
import threading
import time
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self

from ssf_swarm.errors import InputError
from ssf_swarm.fleet.names import label
from ssf_swarm.reports.html import render
from ssf_swarm.snapshot import Snapshot

from .pace import Pacer
from .state import PageState

# The accepted Host headers. Any other name could be a web site's that points here (DNS rebinding).
_HOSTS = ("127.0.0.1", "localhost")
_TIMEOUT_S = 10  # The socket time-out, and the longest gap between two messages to a browser.
_LEAST_GAP_S = 0.1  # The shortest gap between two messages to a browser.
_LINGER_S = 0.5  # The wait before shutting down, so that pages learn that the command has ended.
_STILL_RUNNING = "The robots go on as they were. `ssf stop` stops them."


class LivePage(ThreadingHTTPServer):
    def __init__(self, port: int = 0, only_watches: bool = False) -> None:
        """`only_watches` is for a command whose end leaves the robots running."""
        try:
            super().__init__((_HOSTS[0], port), _PageHandler)
        except (OSError, OverflowError) as error:
            raise InputError(f"--web cannot use port {port} ({error}). Choose another.") from error
        self.secret = secrets.token_urlsafe(16)
        self.state = PageState()
        scripts = ("reports/tiles.js", "live/page.js")
        self.html = render("live/page.html", scripts, only_watches=only_watches).encode()
        self.result: list[str] = []
        """What the command found, in lines for the page to end with."""
        self._only_watches = only_watches
        # Whether a blink is pending, by board id. Repeated requests cannot make this grow.
        self.to_blink: dict[str, bool] = {}
        self._pacer = Pacer()
        self.progress = self.state.progress

    @property
    def address(self) -> str:
        return f"http://{_HOSTS[0]}:{self.server_port}/{self.secret}/"

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.1,), name="page", daemon=True).start()
        return self

    def __exit__(self, kind: Any, error: BaseException | None, _: Any) -> None:
        if kind and kind is not KeyboardInterrupt:
            self.state.put(ended="Failed.", result=[str(error), *self.result])
        elif self._only_watches:
            self.state.put(ended="No longer watching.", result=[_STILL_RUNNING])
        else:
            self.state.put(ended="Stopped." if kind else "Finished.", result=self.result)
        time.sleep(_LINGER_S)
        self.shutdown()
        self.server_close()

    def show(self, snapshot: Snapshot) -> None:
        self._pacer.wait_for(snapshot)
        self.state.show(snapshot)
        for id in snapshot.opinions:
            asked = self.to_blink.get(id)
            self.to_blink[id] = False
            if asked and snapshot.backdrop.blink:
                board = label(id, snapshot.backdrop.names.get(id))
                why_not = snapshot.backdrop.blink(id)
                said = f"cannot blink: {why_not}" if why_not else "is blinking."
                self.state.put(answer=f"Board {board} {said}")

    def handle_error(self, *_: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # An OSError is a browser that disconnected.
            super().handle_error(*_)


class _PageHandler(BaseHTTPRequestHandler):
    server: LivePage
    timeout = _TIMEOUT_S

    def do_GET(self) -> None:
        match self._route():
            case [""]:
                self._begin(HTTPStatus.OK, "text/html; charset=utf-8")
                self.wfile.write(self.server.html)
            case ["events"]:
                self._stream()
            case _:
                self._begin(HTTPStatus.FORBIDDEN)

    def do_POST(self) -> None:
        match self._route():
            case ["blink", id] if id in self.server.to_blink:
                self.server.to_blink[id] = True
                self._begin(HTTPStatus.OK)
            case ["stop"]:
                self._begin(HTTPStatus.OK)
                _interrupt_the_command()
            case _:
                self._begin(HTTPStatus.FORBIDDEN)

    def log_message(self, *_: Any, **__: Any) -> None:
        """Log nothing, because the request line contains the secret."""

    def _route(self) -> list[str]:
        """The parts of the path after the secret; none if the request is to be refused."""
        _, secret, *rest = [*self.path.split("/"), ""][: max(2, self.path.count("/") + 1)]
        ours = self.headers.get("Host", "").partition(":")[0] in _HOSTS
        known = secrets.compare_digest(secret.encode(), self.server.secret.encode())
        return rest if ours and known else []

    def _begin(self, status: HTTPStatus, kind: str = "text/plain") -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Cache-Control", "no-store")
        self.send_header("Referrer-Policy", "no-referrer")
        self.send_header("X-Frame-Options", "DENY")
        self.end_headers()

    def _stream(self) -> None:
        """Send changes of state as server-sent events. A browser reconnects to these by itself."""
        self._begin(HTTPStatus.OK, "text/event-stream")
        version = 0
        ended = False
        with suppress(OSError):
            while not ended:
                version, parts, ended = self.server.state.since(version, _TIMEOUT_S)
                self.wfile.write(f"retry: 1000\ndata: {parts}\n\n".encode())
                time.sleep(_LEAST_GAP_S)


def _interrupt_the_command() -> None:
    """Interrupt the main thread, as Ctrl-C does.

    The signal is SIGTERM, because a command that runs in the background ignores SIGINT.
    """
    if sys.platform == "win32":
        _thread.interrupt_main()
    else:
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
