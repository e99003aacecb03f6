"""Searching a web page, its frames and its scripts for streams. Every request goes through the fetcher's guard."""

import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from tracer_service.watcher import media, page_links
from tracer_service.watcher.failures import SourceError
from tracer_service.watcher.fetching import Fetcher

MOST_DOCUMENTS, MOST_DEPTH, MOST_STREAMS, MOST_PAGE_BYTES, SEARCH_SECONDS = 20, 4, 8, 4 << 20, 60.0
# A page that held no stream is searched again after this long, so that its server is not flooded.
_REST_SECONDS = 15.0
WAY_FORWARD = (
    'open the page in a browser, right-click the .m3u8 or .mpd request in the network panel, choose "Copy as cURL", '
    "and add that as the source"
)


class Page(SourceError):
    """An address gave a web page instead of video. The message quotes the page, which may be an error page."""

    def __init__(self, message: str, url: str, content: bytes) -> None:
        super().__init__(message)
        self.url, self.content = url, content


@dataclass(frozen=True)
class Found:
    url: str
    # The page or frame in which a browser would play it.
    referer: str


@dataclass(frozen=True)
class _Document:
    url: str
    referer: str
    is_script: bool = False
    depth: int = 0


class PageSearch:
    def __init__(self, fetcher: Fetcher) -> None:
        self._fetcher, self._rest_until = fetcher, -math.inf
        # Why the first frame that could not be fetched failed, or "".
        self.frame_failure = ""

    def streams(self, page: Page) -> Iterator[Found]:
        """Yield playlists as they are found, and other videos last. A frame is fetched only if it is still needed."""
        if time.monotonic() < self._rest_until:
            return
        self.frame_failure, deadline = "", time.monotonic() + SEARCH_SECONDS
        waiting, fetched, given, last = deque([_Document(page.url, page.url)]), set[str](), set[str](), list[Found]()

        def new(found: list[Found]) -> Iterator[Found]:
            for each in found:
                if each.url not in given and len(given) < MOST_STREAMS:
                    given.add(each.url)
                    yield each

        while waiting and len(fetched) < MOST_DOCUMENTS and time.monotonic() < deadline:
            if (document := waiting.popleft()).url in fetched:
                continue
            fetched.add(document.url)
            if not (reply := self._fetch(document) if document.depth else (page.url, page.content)):
                continue
            url, content = reply
            if media.manifest_kind(content):
                yield from new([Found(document.url, document.referer)])
                continue
            # A script runs in the page that includes it.
            shown_in = document.referer if document.is_script else url
            links = page_links.find(content, shown_in)
            yield from new([Found(each, shown_in) for each in links.playlists])
            last += [Found(each, shown_in) for each in links.other_videos[:MOST_STREAMS]]
            if (depth := document.depth + 1) <= MOST_DEPTH:
                # Frames go first, because a page's many scripts could use up the limit.
                frames, scripts = links.frames[:MOST_DOCUMENTS], links.scripts[:MOST_DOCUMENTS]
                waiting.extendleft(_Document(each, shown_in, False, depth) for each in reversed(frames))
                waiting.extend(_Document(each, shown_in, True, depth) for each in scripts)
        yield from new(last)
        if not given:
            self._rest_until = time.monotonic() + _REST_SECONDS

    def _fetch(self, document: _Document) -> tuple[str, bytes] | None:
        self._fetcher.refer_to(document.referer)
        try:
            return self._fetcher.get(document.url, MOST_PAGE_BYTES)
        except SourceError as error:
            self.frame_failure = self.frame_failure or ("" if document.is_script else str(error))
            return None
