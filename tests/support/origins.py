"""Origins that `tracer origin` did not write: folders laid out by hand, and a web server for them."""

import base64
import re
import time
from http.server import BaseHTTPRequestHandler
from urllib.parse import quote, unquote

import cbor2

from tests.support.web_server import WebServer

A, B = b"A" * 188, b"B" * 188


def pace_info(position):
    return cbor2.dumps({1: 1, 2: [{6: position}]})


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def segment_name(segment):
    return f"segment-{segment}.ts"


def add_segments(folder, segments, name=segment_name, a="a/", b="b/"):
    for segment in segments:
        file = name(segment)
        write(folder, {a + file: A, b + file: B, f"WMPaceInfo/{file}": pace_info(segment % 32_768)})


def media_playlist(segments, name=segment_name):
    lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:2", f"#EXT-X-MEDIA-SEQUENCE:{segments[0]}"]
    return "\n".join([*lines, *(f"#EXTINF:2,\n{quote(name(at))}" for at in segments), ""]).encode()


class OriginServer(WebServer):
    """It has every habit that could give a variant away. With `egress`, sidecars come as headers alone."""

    def __init__(self, root):
        super().__init__(_Handler, root)
        self.egress, self.delay, self.status = False, 0, None


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, name = self.server, unquote(self.path.partition("?")[0])
        server.requests.append((self.command, self.path, dict(self.headers)))
        time.sleep(server.delay)
        file = server.root / name.lstrip("/")
        if server.status:
            return self.reply(server.status, name.encode(), {"Location": name})
        if not file.is_file() or (server.egress and "/WMPaceInfo/" in name):
            return self.reply(404, name.encode(), {})
        content, headers = file.read_bytes(), {"ETag": f'"{name}"', "Content-Location": name, "X-Object": name}
        headers |= {
            "Last-Modified": self.date_time_string(content[0] if content else 0),
            "Cache-Control": "public, max-age=3600",
        }
        headers |= {"Access-Control-Allow-Origin": "*", "Set-Cookie": f"file={name}", "Content-Type": "video/mp2t"}
        sidecar = server.root / re.sub(r"/([ab01]/|b\.)?([^/]+)$", r"/WMPaceInfo/\2", name).lstrip("/")
        if server.egress and sidecar.is_file():
            headers["WMPaceInfoEgress"] = base64.urlsafe_b64encode(sidecar.read_bytes()).decode().rstrip("=")
        if self.headers["If-None-Match"] == headers["ETag"]:
            return self.reply(304, b"", headers)
        if asked := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or ""):
            headers["Content-Range"] = f"bytes {asked[1]}-{asked[2]}/{len(content)}"
            return self.reply(206, content[int(asked[1]) : int(asked[2]) + 1], headers)
        self.reply(200, content, headers)

    do_HEAD = do_GET

    def reply(self, status, content, headers):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(content)

    def log_message(self, *_):
        pass
