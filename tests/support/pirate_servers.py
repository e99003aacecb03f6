"""Pirates' servers on loopback: MediaMTX, and a web server with the habits that public bug reports describe."""

import io
import json
from fractions import Fraction
from http.server import BaseHTTPRequestHandler
from urllib.parse import unquote

import av

from simulator.rig.process import HOST, Process, free_port, program
from tests.support.web_server import WebServer
from tracer_service.watcher.decoder import Decoder
from tracer_service.watcher.messages import Job, Order, Problem

PNG_HEADER = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\x01\0\0\0\x01\x08\x06\0\0\0\x1f\x15\xc4\x89\0\0\0\0IEND\xaeB`\x82"


class MediaMtx(Process):
    """It takes RTMP, and serves that as RTMP, SRT and low-latency HLS. Its other listeners are off."""

    def __init__(self, directory):
        rtmp, hls, srt = (f"{HOST}:{free_port()}" for _ in range(3))
        off = dict.fromkeys(["rtsp", "webrtc", "api", "metrics", "pprof", "playback"], False)
        settings = {"rtmpAddress": rtmp, "hlsAddress": hls, "srtAddress": srt, "hlsAlwaysRemux": True}
        directory.mkdir(parents=True, exist_ok=True)
        (directory / "mediamtx.yml").write_text(json.dumps(off | settings | {"paths": {"tv": {}}}))
        super().__init__([program("mediamtx"), "mediamtx.yml"], directory, int(rtmp.partition(":")[2]))
        self.urls = {
            "RTMP": f"rtmp://{rtmp}/tv",
            "SRT": f"srt://{srt}?streamid=read:tv",
            "HLS": f"http://{hls}/tv/index.m3u8",
        }


class PirateServer(WebServer):
    """It serves `root`. `replies` has, by path, bytes to send instead, or a function that is given the request."""

    def __init__(self, root, host=HOST):
        super().__init__(_Handler, root, host)
        self.replies, self.wanted_headers = {}, {}

    def handle_error(self, request, client_address):
        """The watcher hangs up on replies that break its limits."""


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, path = self.server, unquote(self.path.partition("?")[0])
        server.requests.append((path, dict(self.headers)))
        reply, file = server.replies.get(path), server.root / path.lstrip("/")
        if any(self.headers[name] != value for name, value in server.wanted_headers.items()):
            self.send(b"<html><style>p{}</style><p>Hotlinking is not allowed\x1b[2J</p></html>")
        elif callable(reply):
            reply(self)
        elif reply is not None or file.is_file():
            self.send(file.read_bytes() if reply is None else reply)
        else:
            self.send(b"", 404)

    def send(self, content, status=200, **headers):
        self.begin(status, Content_Length=len(content), **headers)
        self.wfile.write(content)

    def begin(self, status=200, **headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()

    def log_message(self, *_):
        pass


class _RecordingParent:
    """Stands in for the watcher: it wants five pictures a second, grants any disk space, and keeps the messages."""

    def __init__(self):
        self.messages = []
        self.send = self.messages.append

    def receive(self):
        return Order(0.2)

    def warn(self, message):
        self.send(Problem(message))

    def _nothing(self, *_):
        pass

    alive = at = sleep = use_disk = _nothing


def decoder_messages(address, headers=None):
    """Read an address once, in this process, and return what the decoder tells the watcher. A fault is raised."""
    parent = _RecordingParent()
    Decoder(Job(address, headers or {}, once=True), parent).run()
    return parent.messages


def with_timestamps(ticks, size=(640, 360)):
    """A transport stream that repeats one small key frame at these times, in 90,000ths of a second."""
    out = io.BytesIO()
    with av.open(out, "w", format="mpegts") as container:
        stream = container.add_stream("libx264", 25, {"tune": "zerolatency"}, width=size[0], height=size[1])
        frame = av.VideoFrame(*size, "yuv420p")
        for plane in frame.planes:
            plane.update(bytes(plane.buffer_size))
        coded = bytes(stream.encode(frame)[0])
        for index, tick in enumerate(ticks):
            packet = av.Packet(coded)
            packet.stream, packet.time_base, packet.is_keyframe = stream, Fraction(1, 90_000), True
            packet.dts, packet.pts = index, 90_000 + tick
            container.mux(packet)
    return out.getvalue()
