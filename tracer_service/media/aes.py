"""HLS's AES-128, which encrypts whole segments."""

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.padding import PKCS7

from tracer_service.errors import UserError
from tracer_service.watcher import media


def decrypted(content: bytes, key: bytes, iv: bytes) -> bytes:
    """Decrypt a segment, or raise ValueError if the key is wrong.

    The content is checked too, because one wrong key in 256 gives valid padding.
    """
    unpadder = PKCS7(128).unpadder()
    padded = Cipher(algorithms.AES(key), modes.CBC(iv)).decryptor().update(content)
    plain = unpadder.update(padded) + unpadder.finalize()
    if media.start_of(plain) is None:
        raise UserError("it is not video")
    return plain
