"""Loading a piece from a variant's folder, and making a pair of them fit to be swapped."""

from dataclasses import dataclass

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.padding import PKCS7

from tracer_service.delivery.manifests.listing import Key, Piece
from tracer_service.delivery.origin import containers
from tracer_service.delivery.origin.packager import PackagerFolder

_FRAME_SECONDS = 0.015


class Misaligned(ValueError):
    pass


@dataclass(frozen=True)
class Copy:
    piece: Piece
    # As the packager wrote it.
    content: bytes
    init: bytes
    # Those that are in the packager's folder.
    keys: dict[Key, bytes]

    @property
    def plain(self) -> bytes:
        if not (cipher := self._cipher()):
            return self.content
        unpadder = PKCS7(128).unpadder()
        try:
            return unpadder.update(cipher.decryptor().update(self.content)) + unpadder.finalize()
        except ValueError:
            raise Misaligned(f"{self.piece.address.uri} does not decrypt with its key") from None

    def sealed(self, plain: bytes) -> bytes:
        if not (cipher := self._cipher()):
            return plain
        padder = PKCS7(128).padder()
        return cipher.encryptor().update(padder.update(plain) + padder.finalize())

    def _cipher(self) -> Cipher[modes.CBC] | None:
        """For whole-segment encryption, under which padding has to go inside."""
        whole = [key for key in self.piece.keys if key.method == "AES-128"]
        if whole and whole[0] not in self.keys:
            name = whole[0].uri.partition("?")[0].rpartition("/")[2]
            raise ValueError(f"padding AES-128 segments needs their key: save it as {name} beside the playlist")
        return Cipher(algorithms.AES(self.keys[whole[0]]), modes.CBC(whole[0].iv)) if whole else None


def load(folder: PackagerFolder, manifest: str, piece: Piece) -> Copy | None:
    content = folder.fetch(manifest, piece.address)
    init = folder.fetch(manifest, piece.init) if piece.init else b""
    if content is None or init is None:
        return None
    return Copy(piece, content, init, {key: found for key in piece.keys if (found := folder.key(manifest, key.uri))})


def paired(a: Copy, b: Copy) -> tuple[bytes, bytes]:
    """Both at one size, and fit to play with A's manifest, init segment and key."""
    plain, seconds = (a.plain, b.plain), a.piece.seconds
    if abs(seconds - b.piece.seconds) > _FRAME_SECONDS:
        raise Misaligned(f"A's lasts {seconds:g} s and B's {b.piece.seconds:g} s")
    start_a, start_b = containers.start_seconds(a.init, plain[0]), containers.start_seconds(b.init, plain[1])
    if start_a is not None and start_b is not None and abs(start_a - start_b) > seconds / 4:
        raise Misaligned(f"A's starts at {start_a:g} s and B's at {start_b:g} s")
    if containers.decoder_setup(a.init) != containers.decoder_setup(b.init):
        raise Misaligned("their init segments differ in the decoder's settings, or in the key id or IV")
    if _sample_keys(a) != _sample_keys(b):
        raise Misaligned("their samples are encrypted under different keys")
    if plain[0] == plain[1]:
        raise Misaligned("they are identical, so they carry no mark")
    try:
        padded = containers.padded(*plain)
    except ValueError as error:
        raise Misaligned(str(error)) from None
    return a.sealed(padded[0]), a.sealed(padded[1])


def _sample_keys(copy: Copy) -> list[tuple[str, bytes | None]]:
    return [(key.line, copy.keys.get(key)) for key in copy.piece.keys if key.method != "AES-128"]
