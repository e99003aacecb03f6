"""HLS's AES-128, which encrypts whole segments."""

from collections.abc import Callable
from contextlib import suppress

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.padding import PKCS7

from tracer_service.errors import UserError


def encrypted(plain: bytes, key: bytes, iv: bytes) -> bytes:
    padder = PKCS7(128).padder()
    return Cipher(algorithms.AES(key), modes.CBC(iv)).encryptor().update(padder.update(plain) + padder.finalize())


def decrypted(content: bytes, key: bytes, iv: bytes, is_media: Callable[[bytes], bool]) -> bytes:
    """`is_media` checks the result, because one wrong key in 256 gives valid padding."""
    with suppress(ValueError):
        unpadder = PKCS7(128).unpadder()
        padded = Cipher(algorithms.AES(key), modes.CBC(iv)).decryptor().update(content)
        if is_media(plain := unpadder.update(padded) + unpadder.finalize()):
            return plain
    raise UserError("it does not decrypt: it is cut short, or its key is wrong")


def decrypted_blocks(content: bytes, key: bytes, iv: bytes, unpad: bool = True) -> bytes:
    """Decrypt as many whole blocks as there are, and remove the padding only if it is valid."""
    plain = Cipher(algorithms.AES(key), modes.CBC(iv)).decryptor().update(content)
    count = plain[-1] if plain and unpad else 0
    return plain[:-count] if 0 < count <= 16 and plain.endswith(bytes([count]) * count) else plain
