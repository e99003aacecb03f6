"""Encrypting a pattern for another vendor's edge (ETSI TS 104 002, 5.4): COSE_Encrypt with ECDH-SS+A128KW."""

import hmac
import secrets
from contextlib import suppress

import cbor2
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from cryptography.hazmat.primitives.keywrap import aes_key_wrap

from tracer_service.errors import UserError

# COSE's header labels, algorithms and tag (RFC 9052 and 9053).
_ALG, _IV, _STATIC_KEY, _SENDER_NONCE = 1, 5, -2, -22
_A128GCM, _A128KW, _ECDH_SS_A128KW, _ENCRYPT = 1, -3, -32, 96
_CONTENT_HEADER, _RECIPIENT_HEADER = cbor2.dumps({_ALG: _A128GCM}), cbor2.dumps({_ALG: _ECDH_SS_A128KW})
_CONTENT_CONTEXT = cbor2.dumps(["Encrypt", _CONTENT_HEADER, b""])


class Recipient:
    """Another vendor's edge. Our static key is derived from the pattern key, so every replica has the same one."""

    def __init__(self, public_pem: str, pattern_key: bytes) -> None:
        # Drop one bit, because a 255-bit number is always below the curve's order.
        scalar = int.from_bytes(hmac.digest(pattern_key, b"ECDH-SS sender 1", "sha256")) >> 1
        ours = ec.derive_private_key(scalar, ec.SECP256R1())
        point = ours.public_key().public_numbers()
        # A COSE_Key of type EC2 on P-256.
        self._static_key = {1: 2, -1: 1, -2: point.x.to_bytes(32), -3: point.y.to_bytes(32)}
        self._shared = ours.exchange(ec.ECDH(), _public_key(public_pem))

    def encrypt(self, pattern: bytes) -> cbor2.CBORTag:
        key, nonce, sender_nonce = secrets.token_bytes(16), secrets.token_bytes(12), secrets.token_bytes(16)
        context = cbor2.dumps([_A128KW, [None, sender_nonce, None], [None] * 3, [128, _RECIPIENT_HEADER]])
        wrapped = aes_key_wrap(HKDF(hashes.SHA256(), 16, None, context).derive(self._shared), key)
        recipient = [_RECIPIENT_HEADER, {_STATIC_KEY: self._static_key, _SENDER_NONCE: sender_nonce}, wrapped]
        sealed = AESGCM(key).encrypt(nonce, pattern, _CONTENT_CONTEXT)
        return cbor2.CBORTag(_ENCRYPT, [_CONTENT_HEADER, {_IV: nonce}, sealed, [recipient]])


def _public_key(pem: str) -> ec.EllipticCurvePublicKey:
    with suppress(ValueError, UnsupportedAlgorithm):
        key = serialization.load_pem_public_key(pem.encode())
        if isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.SECP256R1):
            return key
    raise UserError("recipient must be a P-256 public key in PEM")
