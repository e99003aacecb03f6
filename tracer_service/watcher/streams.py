"""Opening a pirate's stream in whichever form it comes: a playlist, an endless response, RTMP, SRT or a file."""

import io
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, Any, cast
from urllib.parse import unquote, urlsplit

import av
import httpx
from av.container import InputContainer

from tracer_service.media import srt
from tracer_service.watcher import media, playlists
from tracer_service.watcher.failures import SourceError, WatcherError
from tracer_service.watcher.fetching import DOWNLOAD_SECONDS, WAIT_SECONDS, Fetcher, body_of, public_address
from tracer_service.watcher.messages import Job, Parent

MOST_RECORDING_BYTES, RECORDING_SECONDS = 4 << 30, 1800.0
# Video barely compresses, so a download that expands further is not video.
_MOST_EXPANSION = 4
# Disk space is asked for as the data arrives, so that a server cannot reserve any by claiming a length.
_DISK_STEP_BYTES = 4 << 20
_START_BYTES = 2 * media.DISGUISE_BYTES


class Stream:
    def __init__(self, job: Job, parent: Parent, wanted: playlists.Wanted = lambda _: True) -> None:
        """`wanted` lets the caller sample a playlist. It is asked once about each media segment, oldest first, just
        before the segment would be fetched. If it answers False, the segment is never fetched and gives no container.
        The playlist is still reloaded as usual. It is not asked about a stream that has no segments.
        """
        self._job, self._parent = job, parent
        self._fetcher = Fetcher(job.address, job.headers, parent.alive, job.public_only)
        self._playlist = playlists.Playlist(self._fetcher, parent, job.once, job.resume_after, wanted)
        # Whether the open container is a whole recording, which would start from its beginning if opened again.
        self.is_recording = False
        # Whether the containers are a playlist's segments, so that a bad one can be skipped.
        self.is_segmented = False

    def containers(self) -> Iterator[InputContainer]:
        """Yield a container for each segment of a playlist, or one for any other stream.

        Raise when a live stream ends.
        """
        address, self.is_segmented = urlsplit(self._job.address), False
        if address.scheme == "file":
            yield from self._file(Path(unquote(address.path)))
        elif address.scheme in ("http", "https"):
            yield from self._http()
        elif address.scheme == "srt":
            yield from self._srt()
        else:
            options = media.options("rtmp,rtmps,tcp,tls")
            if referer := {name.lower(): value for name, value in self._job.headers.items()}.get("referer"):
                options["rtmp_pageurl"] = referer
            if self._job.public_only:
                # Connect to the IP address that was checked, but still send the server its host name.
                application = address.path.rpartition("/")[0] or address.path
                options["rtmp_tcurl"] = f"{address.scheme}://{address.netloc.rpartition('@')[2]}{application}"
                options["verifyhost"] = address.hostname or ""
            opened = av.open(
                self._checked_address(), "r", options=options, timeout=WAIT_SECONDS, metadata_errors="replace"
            )
            yield from self._until_its_end(opened)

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
            yield from self._until_its_end(media.opened(received))

    def _file(self, path: Path) -> Iterator[InputContainer]:
        if not os.access(path, os.R_OK):
            raise SourceError("the file is gone, or this user may not read it")
        with path.open("rb") as file:
            start = file.peek(_START_BYTES)
            if playlists.is_manifest(start):
                yield from self._segments(*self._fetcher.get(self._job.address, playlists.MOST_PLAYLIST_BYTES))
            else:
                yield from self._recording(file, start)

    def _http(self) -> Iterator[InputContainer]:
        with self._fetcher.stream(self._job.address) as reply:
            chunks, start = body_of(reply), b""
            while len(start) < _START_BYTES and (chunk := next(chunks, b"")):
                start += chunk
            whole, offset = chain([start], chunks), media.start_of(start)
            has_length = int(reply.headers.get("Content-Length", MOST_RECORDING_BYTES + 1)) <= MOST_RECORDING_BYTES
            if playlists.is_manifest(start):
                content = b"".join(self._fetcher.limited(whole, playlists.MOST_PLAYLIST_BYTES, DOWNLOAD_SECONDS))
            elif offset is None and not start.startswith(b"RIFF"):
                raise playlists.not_video(start, self._fetcher)
            elif not has_length or start[offset:].startswith((b"\x47", b"FLV")):
                # A live stream may claim a length, so MPEG-TS and FLV are never downloaded first.
                self.is_recording = has_length
                yield from self._until_its_end(media.opened(_as_file(chain([start[offset:]], chunks))))
                return
            else:
                # Download the whole file first, because an MP4 file may have its index at the end.
                with self._downloaded(whole, reply) as file:
                    yield from self._recording(file, start)
                return
        yield from self._segments(str(reply.url), content)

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
        for content in self._playlist.segments(url, manifest):
            try:
                container = media.opened(content)
            except av.FFmpegError as error:
                self._parent.warn(f"a segment was skipped: {error.strerror}")
                continue
            with container:
                yield container

    def _recording(self, file: IO[bytes], start: bytes) -> Iterator[InputContainer]:
        self.is_recording = True
        if (offset := media.start_of(start)) and start[offset] == 0x47:
            file.seek(offset)
            file = _as_file(iter(partial(file.read, 1 << 16), b""))
        yield from self._until_its_end(media.opened(file))

    def _until_its_end(self, container: InputContainer) -> Iterator[InputContainer]:
        with container:
            yield container
        if not self._job.once and not self.is_recording:
            raise SourceError("the stream has ended")


def _as_file(chunks: Iterator[bytes]) -> IO[bytes]:
    return cast(IO[bytes], _Body(chunks))


class _Body(io.RawIOBase):
    """Presents an iterator of chunks as a file that cannot seek."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count
