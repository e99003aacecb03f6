"""HLS's AES-128, which encrypts whole segments."""

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.padding import PKCS7

from tracer_service.video.watch import media


def decrypted(content: bytes, key: bytes, iv: bytes) -> bytes:
    """Raises ValueError for a wrong key. The padding alone would let one wrong key in 256 through."""
    unpadder = PKCS7(128).unpadder()
    padded = Cipher(algorithms.AES(key), modes.CBC(iv)).decryptor().update(content)
    plain = unpadder.update(padded) + unpadder.finalize()
    if media.start_of(plain) is None:
        raise ValueError("it is not video")
    return plain
