"""Loading one variant's copy of a piece, and making the variants' copies interchangeable."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import urlsplit

from tracer_service.errors import UserError
from tracer_service.media import aes, common_encryption, containers, source_time
from tracer_service.media.containers import Completeness
from tracer_service.media.manifests.listing import Key, Piece
from tracer_service.origin.core.offers import Offer
from tracer_service.origin.in_band_pace import blanked

_FRAME_SECONDS = 0.015
_FINGERPRINT_BYTES = 1 << 17
_SAME_ENCRYPTION = "give the variants the same DRM settings and IV (Shaka Packager: --iv, of 8 bytes for cenc)"


class Unavailable(UserError):
    """No viewer could play this copy as it is now."""


class Misaligned(UserError):
    """Two copies cannot be swapped for each other."""


@dataclass(frozen=True)
class Copy:
    variant: str
    piece: Piece
    # The bytes as the packager wrote them.
    content: bytes
    # The decrypted bytes, without in-band WMPaceInfo, which names the variant. Empty if the key is on a key server and
    # we have no working copy of it. `problem` then says so.
    plain: bytes
    init: bytes
    # The piece's keys that were found in the packager's folder.
    keys: dict[Key, bytes]
    completeness: Completeness
    problem: str = ""

    @property
    def unmarked(self) -> bytes:
        """What viewers get if this copy is served alone."""
        return self.content if self.problem else _encrypted(self.plain, self)

    @property
    def source_seconds(self) -> float | None:
        """The first picture's timestamp in the encoder's input if it is labelled, and otherwise in the container."""
        labelled = source_time.labelled(self.plain)
        return containers.start_seconds(self.init, self.plain) if labelled is None and self.plain else labelled

    @property
    def video(self) -> bool:
        """Whether the copy contains video.

        Raises if that is unknown, because assuming audio would serve it unmarked.
        """
        if self.problem:
            raise Unavailable(self.problem)
        return containers.holds_video(self.init, self.plain)


def fingerprint(content: bytes) -> str:
    """Return the length and digest of a file's first bytes. The fingerprint still matches if the file grows."""
    start = content[:_FINGERPRINT_BYTES]
    return f"{len(start)}:{_digest(start)}"


def matches(offer: Offer, piece: Piece, known: str) -> bool | None:
    """Return whether the piece has the `known` fingerprint, or None if its file cannot be read."""
    # Version 1 of the state has a digest of the whole file, and no length.
    length, _, digest = known.rpartition(":")
    try:
        content = offer.files.fetch(offer.path, piece.address, int(length) if length else None)
    except ValueError:
        return None
    return None if content is None else _digest(content) == digest


def is_local(key: Key) -> bool:
    """Whether viewers get this key from the origin, rather than from a key server."""
    return not urlsplit(key.uri).scheme and not key.uri.startswith("//")


def load(offer: Offer, piece: Piece) -> Copy:
    try:
        content = None if "#EXT-X-GAP" in piece.tags else offer.files.fetch(offer.path, piece.address)
        init = offer.files.fetch(offer.path, piece.init) if piece.init else b""
    except ValueError as error:
        raise Unavailable(str(error)) from None
    if content is None or init is None:
        raise Unavailable(f"variant {offer.variant}{'' if content is None else ' has an init segment that'} is missing")
    keys = {key: found for key in {*piece.keys, *piece.init_keys} if (found := offer.files.key(offer.path, key.uri))}
    if init and not containers.is_mp4(init):
        init = _decrypted(init, piece.init_keys, keys)
    try:
        plain = _decrypted(content, piece.keys, keys)
    except Unavailable as error:
        if all(map(is_local, piece.keys)) or len(content) % 16:
            raise
        return Copy(offer.variant, piece, content, b"", init, keys, Completeness.SHORT, str(error))
    completeness = containers.completeness(init, plain, piece.seconds)
    if completeness == Completeness.CUT:
        raise Unavailable(f"variant {offer.variant} is cut short")
    return Copy(offer.variant, piece, content, blanked(plain), init, keys, completeness)


def interchangeable(copies: Sequence[Copy]) -> tuple[dict[str, bytes], list[str]]:
    """Return the largest group of copies that can be swapped for each other, and why the rest cannot.

    The group's copies are padded to the same size, and play with the manifest, init segment and key of the first.
    """
    group, problems = list[Copy](), list[str]()
    for at, first in enumerate(copies):
        if len(copies) - at <= max(len(group), 1):
            break
        alike = [first]
        for other in copies[at + 1 :]:
            try:
                check_alike(first, other)
                alike.append(other)
            except Misaligned as error:
                problems.append(f"the variants do not line up: {error}")
            except Unavailable as error:
                problems.append(str(error))
        group = max(group, alike, key=len)
    if len(group) < 2:
        return {}, problems
    padded = zip(group, containers.padded(*(each.plain for each in group)), strict=True)
    return {copy.variant: _encrypted(plain, group[0]) for copy, plain in padded}, problems


def check_alike(a: Copy, b: Copy) -> None:
    """Raise unless a viewer can be given either copy without telling which it is."""
    plain, seconds = (a.plain, b.plain), a.piece.seconds
    if a.problem or b.problem:
        raise Unavailable(a.problem or b.problem)
    if abs(seconds - b.piece.seconds) > _FRAME_SECONDS:
        raise Misaligned(f"{a.variant}'s lasts {seconds:g} s and {b.variant}'s {b.piece.seconds:g} s")
    start_a, start_b = containers.start_seconds(a.init, plain[0]), containers.start_seconds(b.init, plain[1])
    if start_a is not None and start_b is not None and abs(start_a - start_b) > seconds / 4:
        raise Misaligned(f"{a.variant}'s starts at {start_a:g} s and {b.variant}'s at {start_b:g} s")
    if containers.decoder_setup(a.init) != containers.decoder_setup(b.init):
        raise Misaligned("their init segments differ in the decoder's settings")
    if differing := common_encryption.difference((a.init, plain[0]), (b.init, plain[1])):
        raise Misaligned(f"their {differing} differ, which shows anybody the variant; {_SAME_ENCRYPTION}")
    if _sample_keys(a) != _sample_keys(b):
        raise Misaligned(f"their keys or EXT-X-KEY tags differ; {_SAME_ENCRYPTION}")
    if plain[0] == plain[1]:
        raise Misaligned("they are identical, so they carry no mark")
    if not containers.can_be_padded(*plain):
        raise Misaligned("one is cut short, or they are in different containers")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _key_and_iv(listed: Sequence[Key], held: dict[Key, bytes]) -> tuple[bytes, bytes] | None:
    """Return the key and the IV of whole-segment AES-128, or None.

    Such a segment must be decrypted before it can be padded.
    """
    whole = [key for key in listed if key.method == "AES-128"]
    if whole and whole[0] not in held:
        name = whole[0].uri.partition("?")[0].rpartition("/")[2]
        raise Unavailable(f"padding AES-128 segments needs their key: save it as {name} beside the playlist")
    return (held[whole[0]], whole[0].iv) if whole else None


def _decrypted(content: bytes, listed: Sequence[Key], held: dict[Key, bytes]) -> bytes:
    if not (secret := _key_and_iv(listed, held)):
        return content
    try:
        return aes.decrypted(content, *secret, lambda plain: not len(content) % 16 and containers.is_known(plain))
    except UserError as error:
        raise Unavailable(str(error)) from None


def _encrypted(plain: bytes, like: Copy) -> bytes:
    secret = _key_and_iv(like.piece.keys, like.keys)
    return aes.encrypted(plain, *secret) if secret else plain


def _sample_keys(copy: Copy) -> list[tuple[str, bytes | None]]:
    return [(key.line, copy.keys.get(key)) for key in copy.piece.keys if key.method != "AES-128"]
