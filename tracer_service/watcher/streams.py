"""Opening a pirate's stream in any form: a playlist, an endless response, a web page, RTMP, SRT or a file."""

from __future__ import annotations

import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote, urlsplit

import av
import httpx
from av.container import InputContainer

from tracer_service.media import srt
from tracer_service.watcher import media, page_links, pages, playlists, rtmps
from tracer_service.watcher.failures import Ended, SourceError, WatcherError
from tracer_service.watcher.fetching import DOWNLOAD_SECONDS, WAIT_SECONDS, BrokeOff, Fetcher, body_of, public_address
from tracer_service.watcher.messages import FoundInPage, Job, Parent
from tracer_service.watcher.renditions import MOST_PLAYLIST_BYTES, whole_lines

MOST_RECORDING_BYTES, RECORDING_SECONDS = 4 << 30, 1800.0
# Video barely compresses, so a download that expands further is not video.
_MOST_EXPANSION = 4
# Disk space is asked for as the data arrives, so that a server cannot reserve any by claiming a length.
_DISK_STEP_BYTES = 4 << 20
# A recording that looks the same as before is read to its end only at every so many fetches.
_FETCHES_A_READING = 20
_MOST_REMEMBERED_BATCHES = 200_000
# After a crash, a server's recording is skipped up to that place for this long at most, because it may be live.
_RESUME_SECONDS = 20.0


class Stream:
    def __init__(self, job: Job, parent: Parent, sampler: playlists.Sampler) -> None:
        """A segment that the `sampler` does not want gives no container. A stream without segments is not sampled."""
        self._job, self._parent = job, parent
        self._fetcher = Fetcher(job.address, job.headers, parent.alive, job.public_only, job.insecure, parent.sleep)
        self._playlist = playlists.Playlist(self._fetcher, parent, job.once, job.resume_after, sampler)
        self._pages, self._page_has_played = pages.PageSearch(self._fetcher), False
        # Whether the open container is a whole recording, which would start from its beginning if opened again.
        self.is_recording = False
        # Whether the containers are a playlist's segments, so that a bad one can be skipped.
        self.is_segmented = False
        # Hashes of a recording's batches of packets: those of earlier connections, and those of this one.
        self._read_before: set[int] = set()
        self._read_now: set[int] = set()
        self._batches, self._resume_after, self._opened_at = 0, job.resume_after or 0, 0.0
        # What identifies the last reply that was read to its end, and how often it has been seen since.
        self._finished: object = None
        self._repeats = 0

    @property
    def is_final(self) -> bool:
        """Whether there is no point in opening it again."""
        return self._job.once or (self.is_recording and self._is_file)

    @property
    def _is_file(self) -> bool:
        return self._job.address.startswith("file:")

    def is_unread(self, packets: list[av.Packet[Any]]) -> bool:
        """Note the next batch of packets, and return whether it still has to be read."""
        if packets[0].has_sidedata("encryption_info"):
            raise SourceError(media.DRM)
        if not self.is_recording:
            return True
        self._batches += 1
        identity = hash((packets[-1].pts, *(media.fingerprint(each) or each.size for each in packets)))
        if len(self._read_now) < _MOST_REMEMBERED_BATCHES:
            self._read_now.add(identity)
        may_resume = self._job.once or self._is_file or time.monotonic() - self._opened_at < _RESUME_SECONDS
        if identity in self._read_before or (self._batches <= self._resume_after and may_resume):
            self._parent.alive()
            return False
        self._resume_after = 0
        self._parent.at(self._batches)
        return True

    def containers(self) -> Iterator[InputContainer]:
        """Yield a container for each segment of a playlist, or one for any other stream.

        It returns if the job is done. Otherwise, a stream raises when it ends.
        """
        address, self.is_segmented, self.is_recording = urlsplit(self._job.address), False, False
        if address.scheme == "file":
            yield from self._file(Path(unquote(address.path)))
        elif address.scheme in ("http", "https"):
            yield from self._http()
        elif address.scheme == "srt":
            yield from self._srt()
        else:
            yield from self._rtmp()
        if self._job.once or self._is_file:
            return
        if self.is_recording or (self.is_segmented and not self._playlist.was_live):
            if self._job.ends_with_recording:
                return
            raise Ended
        raise SourceError("the playlist has ended" if self.is_segmented else "the stream has ended")

    def _rtmp(self) -> Iterator[InputContainer]:
        parts, url = urlsplit(self._job.address), self._checked_address()
        options = media.options("rtmp,rtmps,tcp,tls")
        if referer := {name.lower(): value for name, value in self._job.headers.items()}.get("referer"):
            options["rtmp_pageurl"] = referer
        with ExitStack() as stack:
            if self._job.public_only:
                # Connect to the IP address that was checked, but still send the server its host name.
                credentials, at, host = parts.netloc.rpartition("@")
                options["rtmp_tcurl"] = f"{parts.scheme}://{host}{parts.path.rpartition('/')[0] or parts.path}"
                if parts.scheme == "rtmps":
                    tunnel = rtmps.tunnel(urlsplit(url).hostname or "", parts.port or 443, parts.hostname or "")
                    local = f"{credentials}{at}127.0.0.1:{stack.enter_context(tunnel)}"
                    url = parts._replace(scheme="rtmp", netloc=local).geturl()
            yield stack.enter_context(
                av.open(url, "r", options=options, timeout=WAIT_SECONDS, metadata_errors="replace")
            )

    def _checked_address(self) -> str:
        """Return the URL for FFmpeg, with the host replaced by its checked IP address if only public ones are allowed.

        FFmpeg would otherwise resolve the name again, and could get a different answer.
        """
        parts = urlsplit(self._job.address)
        if not self._job.public_only:
            return self._job.address
        found = public_address(parts.hostname or "", is_named=True)
        credentials, at, _ = parts.netloc.rpartition("@")
        host = (f"[{found}]" if ":" in found else found) + (f":{parts.port}" if parts.port else "")
        return self._job.address.replace(parts.netloc, credentials + at + host, 1)

    def _srt(self) -> Iterator[InputContainer]:
        try:
            srt.require_ffmpeg()
        except ValueError as error:
            raise WatcherError(str(error)) from None
        with ExitStack() as stack:
            try:
                received = stack.enter_context(srt.receiving(self._checked_address()))
            except ConnectionError as error:
                raise SourceError(str(error)) from None
            yield stack.enter_context(media.opened(received))

    def _file(self, path: Path) -> Iterator[InputContainer]:
        if not os.access(path, os.R_OK):
            raise SourceError("the file is gone, or this user may not read it")
        with path.open("rb") as file:
            chunks = iter(partial(file.read, 1 << 16), b"")
            start = media.first_bytes(chunks)
            if media.manifest_kind(start):
                yield from self._segments(*self._fetcher.get(self._job.address, MOST_PLAYLIST_BYTES))
            else:
                offset = media.start_of(start) or 0
                # A named pipe cannot seek.
                video = (
                    media.from_offset(file, offset)
                    if file.seekable()
                    else media.as_file(chain([start[offset:]], chunks))
                )
                yield from self._continuous(video, start[offset:], True)

    def _http(self) -> Iterator[InputContainer]:
        self._fetcher.refer_to(None)
        try:
            yield from self._reply(self._job.address)
        except pages.Page as page:
            yield from self._in_page(page)

    def _in_page(self, page: pages.Page) -> Iterator[InputContainer]:
        """Read the page's streams in turn. If one breaks off, the page is fetched again, for its newest address."""
        errors, has_ended = list[SourceError](), False
        for found in self._pages.streams(page):
            self._fetcher.refer_to(found.referer)
            self.is_segmented = self.is_recording = has_video = False
            try:
                for container in self._reply(found.url):
                    if not has_video:
                        self._parent.send(FoundInPage(found.url))
                    has_video = self._page_has_played = True
                    yield container
                has_ended = True
            except Ended:
                has_ended = True
            except SourceError as error:
                if has_video:
                    raise
                errors.append(error)
        if has_ended and (self._job.once or not errors):
            return
        if errors:
            advice = "" if self._page_has_played else f"; {pages.WAY_FORWARD}"
            raise SourceError(f"the stream in this web page cannot be read: {errors[0]}{advice}")
        frame = f" (a frame failed: {self._pages.frame_failure})" if self._pages.frame_failure else ""
        raise SourceError(f"{page}. It names no stream{frame}; if it plays one, {pages.WAY_FORWARD}")

    def _reply(self, url: str) -> Iterator[InputContainer]:
        with self._fetcher.stream(url) as reply:
            failures: list[BrokeOff] = []
            chunks = _until_failure(body_of(reply), failures)
            start = media.first_bytes(self._fetcher.limited(chunks, MOST_RECORDING_BYTES, DOWNLOAD_SECONDS))
            if media.manifest_kind(start):
                content = b"".join(self._fetcher.limited(chain([start], chunks), MOST_PLAYLIST_BYTES, DOWNLOAD_SECONDS))
            elif page_links.is_page(start):
                raise pages.Page(str(self._fetcher.not_video(start)), str(reply.url), start)
            elif (offset := media.start_of(start)) is None:
                raise failures[0] if failures else self._fetcher.not_video(start)
            else:
                yield from self._video(reply, start[offset:], chunks, failures)
                return
        yield from self._segments(str(reply.url), whole_lines(content, failures[0]) if failures else content)

    def _video(
        self, reply: httpx.Response, start: bytes, rest: Iterator[bytes], failures: list[BrokeOff]
    ) -> Iterator[InputContainer]:
        headers, chunks = reply.headers, chain([start], rest)
        has_length = int(headers.get("Content-Length", MOST_RECORDING_BYTES + 1)) <= MOST_RECORDING_BYTES
        identity = start[:1024], *(headers.get(name) for name in ("Content-Length", "ETag", "Last-Modified"))
        self._repeats = self._repeats + 1 if identity == self._finished else 0
        if self._repeats % _FETCHES_A_READING:
            raise Ended
        is_mp4 = start[4:8].isalpha() and start.startswith(b"\0\0")
        # An MP4 file may have its index at the end. Any other kind may be live, even if it claims a length.
        if is_mp4 and b"mvex" not in start and (has_length or b"moov" not in start):
            with self._downloaded(chunks, reply) as file:
                if failures and b"moov" not in start:
                    raise failures[0]
                yield from self._continuous(file, start, True)
        else:
            yield from self._continuous(media.as_file(chunks), start, has_length)
        if failures:
            raise failures[0]
        self._finished = identity if self.is_recording else None

    @contextmanager
    def _downloaded(self, chunks: Iterator[bytes], reply: httpx.Response) -> Iterator[IO[bytes]]:
        size = granted = 0
        try:
            with tempfile.TemporaryFile() as file:
                for chunk in self._fetcher.limited(chunks, MOST_RECORDING_BYTES, RECORDING_SECONDS):
                    if (size := size + len(chunk)) > _MOST_EXPANSION * reply.num_bytes_downloaded + _DISK_STEP_BYTES:
                        raise SourceError(f"the reply expands to more than {_MOST_EXPANSION} times its size")
                    if size > granted:
                        self._parent.use_disk(granted := size + _DISK_STEP_BYTES)
                    file.write(chunk)
                file.seek(0)
                yield file
        finally:
            self._parent.use_disk(0)

    def _segments(self, url: str, manifest: bytes) -> Iterator[InputContainer]:
        self.is_segmented = True
        yield from self._playlist.containers(url, manifest)

    def _continuous(self, file: IO[bytes], start: bytes, is_recording: bool) -> Iterator[InputContainer]:
        self.is_recording, self._batches, self._opened_at = is_recording, 0, time.monotonic()
        room = len(self._read_before) < _MOST_REMEMBERED_BATCHES
        self._read_before, self._read_now = self._read_now | (self._read_before if room else set()), set()
        media.refuse_encrypted(start)
        with media.opened(file) as container:
            yield container


def _until_failure(chunks: Iterator[bytes], failures: list[BrokeOff]) -> Iterator[bytes]:
    """End quietly when the connection fails, so that what has arrived is still read. The error goes to `failures`."""
    try:
        yield from chunks
    except BrokeOff as error:
        failures.append(error)
