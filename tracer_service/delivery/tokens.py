"""ETSI TS 104 002 direct-mode watermark tokens: a CWT whose pattern is a COSE_Encrypt0."""

import base64
import hmac
import secrets
from dataclasses import dataclass, field
from typing import Any, Literal

import cbor2
import numpy as np
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from tracer_service.tracing.kernels.arrays import Bits

Algorithm = Literal["HS256", "ES256"]
# In-band positions have 15 bits and edges wrap, so a window's length must divide this.
MAX_WINDOW = 1 << 15

# CWT claims. WINDOW_START and EVENT_CREATED are ours, from the range for private use.
SUBJECT, AUDIENCE, EXPIRES, ISSUED = 2, 3, 4, 6
WM_VERSION, WM_VENDOR, WM_PATTERN_LENGTH, WM_PATTERN = 300, 301, 302, 304
WINDOW_START, EVENT_CREATED = -70_000, -70_001
# COSE header labels, algorithms and tags.
_ALG, _KID, _IV = 1, 4, 5
_A256GCM, _HMAC_256, _ES256 = 3, 5, -7
_ENCRYPT0, _MAC0, _SIGN1 = 16, 17, 18


@dataclass(frozen=True)
class Window:
    start: int
    count: int

    def __post_init__(self) -> None:
        if not 8 <= self.count <= MAX_WINDOW or self.count & (self.count - 1):
            raise ValueError(f"a token's count must be a power of two from 8 to {MAX_WINDOW:,}")

    def lifetime(self, head: int, segment_seconds: float) -> int:
        """Seconds for which a token is valid: it expires before a live viewer runs off its end."""
        end = self.start + self.count
        position = head if self.start <= head < end else self.start
        return max(int(0.9 * (end - position - 1) * segment_seconds), 1)


@dataclass(frozen=True)
class TokenIssuer:
    key_id: str
    vendor: int
    pattern_key: bytes = field(repr=False)
    mac_key: bytes | None = field(repr=False)
    signing_key: ec.EllipticCurvePrivateKey | None = field(repr=False)

    def issue(
        self,
        event: str,
        revocation_id: str,
        window: Window,
        symbols: Bits,
        issued: int,
        expires: int,
        algorithm: Algorithm | None = None,
        event_created: int | None = None,
    ) -> str:
        """`symbols` are those of the window's segments, in order. `event_created` tells namesakes apart."""
        # Edges read bit (segment mod count).
        pattern = np.packbits(np.roll(symbols, window.start % window.count)).tobytes()
        claims = {
            SUBJECT: revocation_id,
            AUDIENCE: event,
            EXPIRES: expires,
            ISSUED: issued,
            WM_VERSION: 1,
            WM_VENDOR: self.vendor,
            WM_PATTERN_LENGTH: window.count,
            WM_PATTERN: self._encrypt(pattern),
            WINDOW_START: window.start,
        }
        if event_created is not None:
            claims[EVENT_CREATED] = event_created
        signed = algorithm == "ES256" or (algorithm is None and self.mac_key is None)
        token = self._sign(_cbor(claims)) if signed else self._authenticate(_cbor(claims))
        return base64.urlsafe_b64encode(token).rstrip(b"=").decode()

    def _encrypt(self, pattern: bytes) -> bytes:
        header, nonce = _cbor({_ALG: _A256GCM}), secrets.token_bytes(12)
        sealed = AESGCM(self.pattern_key).encrypt(nonce, pattern, _cbor(["Encrypt0", header, b""]))
        return _cbor(cbor2.CBORTag(_ENCRYPT0, [header, {_IV: nonce}, sealed]))

    def _authenticate(self, claims: bytes) -> bytes:
        if self.mac_key is None:
            raise ValueError("HS256 tokens need TRACER_TOKEN_MAC_KEY")
        header = _cbor({_ALG: _HMAC_256})
        tag = hmac.digest(self.mac_key, _cbor(["MAC0", header, b"", claims]), "sha256")
        return _cbor(cbor2.CBORTag(_MAC0, [header, {_KID: self.key_id.encode()}, claims, tag]))

    def _sign(self, claims: bytes) -> bytes:
        if self.signing_key is None:
            raise ValueError("ES256 tokens need TRACER_TOKEN_SIGNING_KEY")
        header = _cbor({_ALG: _ES256})
        signed = self.signing_key.sign(_cbor(["Signature1", header, b"", claims]), ec.ECDSA(hashes.SHA256()))
        signature = b"".join(half.to_bytes(32) for half in decode_dss_signature(signed))
        return _cbor(cbor2.CBORTag(_SIGN1, [header, {_KID: self.key_id.encode()}, claims, signature]))


def _cbor(value: Any) -> bytes:
    return cbor2.dumps(value, canonical=True)
