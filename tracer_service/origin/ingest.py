"""Receiving what a packager pushes over HTTP, as in DASH-IF's ingest specification, into a folder for each variant.

A file appears only when all of it has arrived. This uses the standard library's server because ffmpeg closes its
connection without waiting for the reply, and uvicorn then drops the request's body.
"""

import base64
import hmac
import re
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from tracer_service.errors import UserError
from tracer_service.origin.core.paths import servable
from tracer_service.origin.polling import MOST_FILE_BYTES, MOST_MANIFEST_BYTES
from tracer_service.system.log import Log
from tracer_service.system.troubles import Troubles

log = Log(__name__)
MOST_CONNECTIONS = 256
# How long pushed segments are kept. The origin copies them within seconds, and many packagers never send DELETE.
KEPT_SECONDS = 600.0
_IDLE_SECONDS = 60
_SWEEP_SECONDS = 30
_WARNING_SECONDS = 10
_PATH = re.compile(r"/([a-h])/((?:[^/]{1,200}/){0,8}[^/]{1,200})")


class _Refusal(Exception):
    def __init__(self, status: HTTPStatus, cause: str) -> None:
        self.status, self.cause = status, cause


@contextmanager
def receiving(address: tuple[str, int], root: Path, password: str, letters: str = "ab") -> Iterator[int]:
    """Run a server that stores uploads in a folder of `root` for each of the variants' `letters`. Yield its port."""
    for variant in letters:
        (root / variant).mkdir(parents=True, exist_ok=True)
    try:
        server = _Server(address, root, password, letters)
    except OSError as error:
        raise UserError(f"cannot listen on {address[0]}:{address[1]}: {error.strerror}") from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def sweep(root: Path, now: float) -> None:
    """Remove old media segments. Manifests, keys and init segments may be sent only once, so they stay."""
    for file in root.rglob("*"):
        with suppress(OSError):
            status = file.stat()
            if now - status.st_mtime > KEPT_SECONDS and status.st_size != 16 and file.suffix not in (".m3u8", ".mpd"):
                with file.open("rb") as opened:
                    start = opened.read(8)
                if start[4:] != b"ftyp" and "init" not in file.name:
                    file.unlink()


class _Server(ThreadingHTTPServer):
    request_queue_size = MOST_CONNECTIONS

    def __init__(self, address: tuple[str, int], root: Path, password: str, letters: str) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self.root, self.password, self.letters = root, password.encode(), letters
        self._slots = threading.Semaphore(MOST_CONNECTIONS)
        self.troubles, self._swept = Troubles(log, time.monotonic, _WARNING_SECONDS), time.monotonic()
        # For each manifest, when the request that last replaced it arrived.
        self.arrivals: dict[Path, int] = {}
        self.lock = threading.Lock()
        super().__init__(address, _Handler)

    def server_bind(self) -> None:
        # Overridden because HTTPServer's version does a DNS lookup of the host's name.
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.socket.bind(self.server_address)
        self.server_address = self.socket.getsockname()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        if not (has_room := self._slots.acquire(blocking=False)):
            text = f"a connection from {client_address[0]} was refused: {MOST_CONNECTIONS} are open"
            self.troubles.warn(text, "refusal")
        return has_room

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._slots.release()

    def service_actions(self) -> None:
        if time.monotonic() - self._swept > _SWEEP_SECONDS:
            self._swept = time.monotonic()
            threading.Thread(target=sweep, args=(self.root, time.time()), daemon=True).start()


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    protocol_version, timeout = "HTTP/1.1", _IDLE_SECONDS

    def do_PUT(self) -> None:
        try:
            file = self._checked()
            if self.command == "DELETE":
                for _ in self._body(MOST_MANIFEST_BYTES):
                    pass
                with suppress(OSError):
                    file.unlink()
            else:
                self._store(file)
        except _Refusal as refusal:
            self._refuse(refusal)
        else:
            self._reply(HTTPStatus.OK)

    do_POST = do_DELETE = do_PUT

    def handle(self) -> None:
        with suppress(ConnectionError):
            super().handle()

    def handle_expect_100(self) -> bool:
        """Check the request before its body is sent. ffmpeg sends its password only after it gets a 401 here."""
        try:
            self._checked()
        except _Refusal as refusal:
            self._refuse(refusal)
            return False
        return super().handle_expect_100()

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing. Refusals are reported as warnings, and a line for each request would hide them."""

    def _checked(self) -> Path:
        scheme, _, credentials = self.headers.get("Authorization", "").partition(" ")
        try:
            password = base64.b64decode(credentials).partition(b":")[2] if scheme.lower() == "basic" else b""
        except ValueError:
            password = b""
        if not hmac.compare_digest(password, self.server.password):
            raise _Refusal(HTTPStatus.UNAUTHORIZED, "the password is not TRACER_INGEST_PASSWORD")
        if not (found := _PATH.fullmatch(unquote(self.path.partition("?")[0]))) or found[1] not in self.server.letters:
            folders = " or ".join(f"/{letter}/" for letter in self.server.letters)
            raise _Refusal(HTTPStatus.NOT_FOUND, f"a file must be under {folders}, at most eight folders deep")
        try:
            return self.server.root / found[1] / servable(found[2])
        except ValueError:
            cause = "no folder may be called a, b or WMPaceInfo, and no name may start with a dot or hold %, ? or \\"
            raise _Refusal(HTTPStatus.BAD_REQUEST, cause) from None

    def _store(self, file: Path) -> None:
        is_manifest, arrival = file.suffix in (".m3u8", ".mpd"), time.monotonic_ns()
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".", dir=self.server.root) as scratch:
                with (draft := Path(scratch, "draft")).open("wb") as opened:
                    opened.writelines(self._body(MOST_MANIFEST_BYTES if is_manifest else MOST_FILE_BYTES))
                with self.server.lock:
                    # Two uploads of a manifest may overlap, and the older one must not replace the newer.
                    if not is_manifest or arrival > self.server.arrivals.get(file, 0):
                        draft.replace(file)
                        self.server.arrivals |= {file: arrival} if is_manifest else {}
        except (ConnectionError, TimeoutError):
            raise _Refusal(HTTPStatus.BAD_REQUEST, "the upload broke off") from None
        except OSError as error:
            raise _Refusal(HTTPStatus.INSUFFICIENT_STORAGE, f"it cannot be stored: {error.strerror}") from None

    def _body(self, limit: int) -> Iterator[bytes]:
        total = 0
        for size in self._sizes():
            if (total := total + size) > limit:
                raise _Refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"it is larger than {limit >> 20} MiB")
            while size:
                if not (block := self.rfile.read(min(size, 1 << 20))):
                    raise ConnectionError
                size -= len(block)
                yield block

    def _sizes(self) -> Iterator[int]:
        """Yield the size of each chunk, or of the whole body if it is not chunked."""
        if self.headers.get("Transfer-Encoding", "").lower() != "chunked":
            yield _size(self.headers.get("Content-Length", "0"), 10)
            return
        while size := _size(self.rfile.readline(200).partition(b";")[0].decode("latin-1"), 16):
            yield size
            self.rfile.readline(2)
        for _ in range(100):
            if not self.rfile.readline(1000).strip():
                break

    def _refuse(self, refusal: _Refusal) -> None:
        # Do not warn about a request with no password: clients normally try that first.
        if refusal.status != HTTPStatus.UNAUTHORIZED or "Authorization" in self.headers:
            text = f"{self.command} {self.path!r:.100} from {self.client_address[0]}: {refusal.cause}"
            self.server.troubles.warn(text, "refusal")
        self.close_connection = True
        self._reply(refusal.status, f"{refusal.cause}\n".encode())

    def _reply(self, status: HTTPStatus, text: bytes = b"") -> None:
        # Ignore a failed reply. The packager may have closed the connection after sending more requests, which must
        # still be read.
        with suppress(ConnectionError):
            self.send_response(status)
            self.send_header("Content-Length", str(len(text)))
            if status == HTTPStatus.UNAUTHORIZED:
                self.send_header("WWW-Authenticate", 'Basic realm="tracer"')
            if status != HTTPStatus.OK:
                self.send_header("Content-Type", "text/plain")
                self.send_header("Connection", "close")
            self.end_headers()
            self.wfile.write(text)


def _size(text: str, base: int) -> int:
    if not re.fullmatch("[0-9]{1,18}" if base == 10 else "[0-9a-fA-F]{1,15}", text.strip()):
        raise _Refusal(HTTPStatus.BAD_REQUEST, "the upload broke off, or its length is not a number")
    return int(text, base)
