"""Encryption under the master key, for event keys and supplied codes."""

import secrets

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from tracer_service.service.store.errors import WrongKey

_NONCE = 12


def encrypt(key: bytes, secret: bytes, label: str) -> bytes:
    nonce = secrets.token_bytes(_NONCE)
    return nonce + AESGCM(key).encrypt(nonce, secret, label.encode())


def decrypt(key: bytes, encrypted: bytes, label: str) -> bytes:
    try:
        return AESGCM(key).decrypt(encrypted[:_NONCE], encrypted[_NONCE:], label.encode())
    except InvalidTag:
        raise WrongKey(f"wrong master key: {label} was encrypted under another, or is damaged") from None
