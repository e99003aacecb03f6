"""Fetching one segment of a pirate's playlist, decrypting it and opening it."""

import base64
import re
import zlib
from collections.abc import Generator, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import chain

import av
from av.container import InputContainer

from tracer_service.media import aes
from tracer_service.media.manifests.listing import Address
from tracer_service.watcher import media, sample_aes
from tracer_service.watcher.failures import SourceError
from tracer_service.watcher.fetching import CutShort, Fetcher
from tracer_service.watcher.manifests.track import Key, Segment, joined
from tracer_service.watcher.splicing import Splicer

MOST_SEGMENT_BYTES = 64 << 20
_WRONG_KEY = "it does not decrypt with the playlist's key: the key is wrong, or the segment is damaged"


class Segments:
    def __init__(self, fetcher: Fetcher) -> None:
        self._fetcher, self._small_file = fetcher, lru_cache(4)(self._fetch)
        # The base addresses that have failed since they last worked. They are tried last.
        self._failed_bases: list[str] = []
        self._splicer = Splicer()
        # The last download that broke off. A server whose file breaks off twice at one place overstates its lengths.
        self._cut_short: tuple[Address, int] | None = None
        self._overstates = False
        # The last SAMPLE-AES key that was seen to be right.
        self._good_key = b""
        self._download: Generator[bytes, None, None] | None = None

    def forget(self) -> None:
        """Fetch keys and init segments again, because a server may change them without changing their addresses."""
        self._small_file.cache_clear()

    def open(self, segment: Segment, takes_part: bool) -> tuple[InputContainer, int | None]:
        """Return the segment, from the first base address that has it, and a checksum of its video.

        With `takes_part`, a download that breaks off is used as far as it came.
        """
        errors = []
        for base in sorted(segment.bases, key=self._failed_bases.__contains__):
            self._failed_bases = [each for each in self._failed_bases[-16:] if each != base]
            try:
                return self._open(base, segment, takes_part)
            except (SourceError, av.FFmpegError) as error:
                errors.append(str(error) if isinstance(error, SourceError) else f"it is damaged: {error.strerror}")
            self._failed_bases.append(base)
        self.forget()
        raise SourceError(errors[0])

    def _open(self, base: str, segment: Segment, takes_part: bool) -> tuple[InputContainer, int | None]:
        if self._download:
            self._download.close()
        if segment.is_whole_file:
            self._download = self._fetcher.chunks(joined(base, segment.address.uri))
            start = self._undisguised(media.first_bytes(self._download))
            media.refuse_encrypted(start)
            return _with_video(media.opened(media.as_file(chain([start], self._download)))), None
        key = segment.key
        if key and key.is_drm:
            raise SourceError(media.DRM)
        content = self._fetch(base, segment.address, takes_part)
        init = self._small_file(base, segment.init) if segment.init else b""
        if init and segment.init_key and media.start_of(init) != 0:
            init = self._decrypted(init, base, segment.init_key, segment)
        elif init and key and not media.is_media(init):
            init = self._decrypted(init, base, key, segment)
        init = self._undisguised(init) if init else b""
        if key and key.method.startswith("SAMPLE-AES"):
            content = init + self._undisguised(content)
            return self._with_samples_decrypted(content, self._secrets(base, key)[0], segment), zlib.crc32(content)
        if key:
            content = self._decrypted(content, base, key, segment)
        video = self._undisguised(content)
        if video.startswith(b"G"):
            media.refuse_encrypted(video)
            whole = init + self._splicer.spliced(segment, content, len(content) - len(video))
        else:
            media.refuse_encrypted(whole := init + video)
        return _with_video(media.opened(whole)), zlib.crc32(video)

    def _with_samples_decrypted(self, content: bytes, secret: bytes, segment: Segment) -> InputContainer:
        is_ts = content.startswith(b"G")
        content = sample_aes.decrypted(content, secret, _iv(segment.key, segment)) if is_ts else content
        if secret != self._good_key:
            with media.opened(content, None if is_ts else secret) as container:
                if not sample_aes.decodes_cleanly(container):
                    raise SourceError(_WRONG_KEY)
            self._good_key = secret
        return _with_video(media.opened(content, None if is_ts else secret))

    def _decrypted(self, content: bytes, base: str, key: Key, segment: Segment) -> bytes:
        if media.start_of(content[: media.HEAD_BYTES]) == 0:
            return content
        for secret in self._secrets(base, key):
            # The second start is for a disguise in front. CBC then garbles only the first block of the video.
            for start in {0: None, len(content) % 16: None}:
                plain = aes.decrypted_blocks(content[start:], secret, _iv(key, segment))
                if media.is_media(plain):
                    return plain
        if media.is_media(content):
            return content
        raise self._fetcher.not_video(content) if media.is_text(content) else SourceError(_WRONG_KEY)

    def _secrets(self, base: str, key: Key) -> list[bytes]:
        if not key.uri:
            raise SourceError("it is encrypted, and its playlist gives no address for the key")
        try:
            content = self._small_file(base, Address(key.uri))
        except SourceError as error:
            raise SourceError(f"its key cannot be fetched: {error}") from None
        if not (found := list(_readings_of_key(content))):
            raise SourceError(f"its key is missing: the key's address gives {len(content)} bytes instead of 16")
        return found

    def _undisguised(self, content: bytes) -> bytes:
        if (start := media.start_of(content)) is None:
            raise self._fetcher.not_video(content)
        return content[start:]

    def _fetch(self, base: str, address: Address, takes_part: bool = False) -> bytes:
        try:
            return self._fetcher.get(joined(base, address.uri), MOST_SEGMENT_BYTES, address.span)[1]
        except CutShort as error:
            self._overstates |= self._cut_short == (address, len(error.content))
            self._cut_short = address, len(error.content)
            if not takes_part and not self._overstates:
                raise
            return error.content


def _iv(key: Key | None, segment: Segment) -> bytes:
    return (key.iv if key else None) or segment.position.to_bytes(16)


def _readings_of_key(content: bytes) -> Iterator[bytes]:
    """FFmpeg takes the first 16 bytes of any reply. Pirates' own players also take a key that is written as text."""
    if len(content) >= 16:
        yield content[:16]
    if re.fullmatch(rb"[0-9a-fA-F]{32}", text := content[:100].strip()):
        yield bytes.fromhex(text.decode())
    with suppress(ValueError):
        if len(decoded := base64.b64decode(text, validate=True)) == 16:
            yield decoded


def _with_video(container: InputContainer) -> InputContainer:
    try:
        media.size_of(media.video_of(container))
    except SourceError:
        container.close()
        raise
    return container
