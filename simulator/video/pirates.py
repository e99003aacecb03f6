"""A live pirate: a stock ffmpeg that plays the stream with stolen accounts, shrinks it, and serves it as HLS."""

import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from random import Random

import httpx

from simulator.rig.process import HOST
from simulator.video.copies import TREATMENTS

ATTACKS = ("interleaving", "averaging")
_TREATMENT = TREATMENTS["360p at 500 kbit/s"]
_LISTED_SEGMENTS = 90


class Pirates(ThreadingHTTPServer):
    """The pirates' web server.

    It serves the restream, and relays their ffmpeg's requests to the edge, choosing an account for each.
    """

    daemon_threads = True

    def __init__(self, accounts: dict[str, str], attack: str, seed: int, folder: Path) -> None:
        """`accounts` maps each user to their URL of the event's folder at the edge, including their token."""
        super().__init__((HOST, 0), _Handler)
        folder.mkdir()
        self.folder, self.url = folder, f"http://{HOST}:{self.server_port}/restream/live.m3u8"
        # When the edge first answered each account with 403.
        self.refused: dict[str, float] = {}
        self._accounts, self._attack, self._random = accounts, attack, Random(seed)
        self._http = httpx.Client(trust_env=False, timeout=10)
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def server_close(self) -> None:
        self.shutdown()
        super().server_close()

    @property
    def active(self) -> list[str]:
        return [user for user in self._accounts if user not in self.refused]

    def ffmpeg_arguments(self, playlist: str) -> list[object]:
        players = len(self._accounts) if self._attack == "averaging" else 1
        addresses = [f"http://{HOST}:{self.server_port}/{player}/{playlist}" for player in range(players)]
        inputs = [word for each in addresses for word in ("-live_start_index", 0, "-probesize", 100_000, "-i", each)]
        average = f"mix=inputs={players}," if players > 1 else ""
        coding = "-an", "-filter_complex", average + _TREATMENT.filters, *_TREATMENT.encoding, "-g", 25
        packaging = "-hls_time", 1, "-hls_list_size", _LISTED_SEGMENTS, "-hls_flags", "temp_file"
        return ["-copyts", *inputs, *coding, *packaging, self.folder / "live.m3u8"]

    def fetch(self, player: int, file: str) -> tuple[int, bytes]:
        while active := self.active:
            user = active[player % len(active)] if self._attack == "averaging" else self._random.choice(active)
            reply = self._http.get(f"{self._accounts[user]}/{file}")
            if reply.status_code != 403:
                return reply.status_code, reply.content
            self.refused.setdefault(user, time.monotonic())
        return 403, b""


class _Handler(BaseHTTPRequestHandler):
    server: Pirates

    def do_GET(self) -> None:
        _, place, file = self.path.split("/", 2)
        saved = self.server.folder / Path(file).name
        if place == "restream":
            status, content = (200, saved.read_bytes()) if saved.is_file() else (404, b"")
        else:
            status, content = self.server.fetch(int(place), file)
        with suppress(ConnectionError):
            self.send_response(status)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    def log_message(self, format: str, *args: object) -> None:
        pass
