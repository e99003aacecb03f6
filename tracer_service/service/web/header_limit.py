"""A size limit on a request's first line and headers. uvicorn's httptools parser would buffer any amount."""

import json

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

MAX_HEADERS = 64 << 10
_BODY = json.dumps({"detail": f"a request's address and headers may hold at most {MAX_HEADERS:,} bytes"})
_REFUSAL = (
    "HTTP/1.1 431 Request Header Fields Too Large\r\ncontent-type: application/json\r\n"
    f"content-length: {len(_BODY)}\r\nconnection: close\r\n\r\n{_BODY}"
).encode()


class LimitedHeaders(HttpToolsProtocol):
    """Limits the bytes read since the parser last completed a part, which also covers a chunked body's trailers."""

    _bytes_left = MAX_HEADERS

    def data_received(self, data: bytes) -> None:
        while data and not self.transport.is_closing():
            if not self._bytes_left:
                self.transport.write(_REFUSAL)
                return self.transport.close()
            piece, data = data[: self._bytes_left], data[self._bytes_left :]
            self._bytes_left -= len(piece)
            super().data_received(piece)

    def on_headers_complete(self) -> None:
        self._bytes_left = MAX_HEADERS
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._bytes_left = MAX_HEADERS
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._bytes_left = MAX_HEADERS
        super().on_message_complete()
