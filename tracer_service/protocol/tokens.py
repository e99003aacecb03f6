"""Watermark tokens: CWTs that hold, in a COSE_Encrypt0, an ETSI TS 104 002 pattern or a session's secret."""

import base64
import hmac
import re
import secrets
import struct
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Self
from urllib.parse import unquote

import cbor2
import numpy as np
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from tracer_service.errors import UserError
from tracer_service.protocol.recipient import Recipient
from tracer_service.tracing.kernels.arrays import Bits
from tracer_service.tracing.settings import MAX_SEGMENT

Algorithm = Literal["HS256", "ES256"]
# In-band positions have 15 bits and edges wrap, so a window's length must divide this.
MAX_WINDOW = 1 << 15
DEFAULT_WINDOW = 4096
# In an address that several accounts use, this stands for the token.
PLACEHOLDER = "{token}"
MAX_TOKENS = 1000
SESSION_SECONDS = 24 * 3600

# CWT claim keys. The negative ones are our own, from the private-use range.
SUBJECT, AUDIENCE, EXPIRES, ISSUED = 2, 3, 4, 6
WM_VERSION, WM_VENDOR, WM_PATTERN_LENGTH, WM_PATTERN = 300, 301, 302, 304
# -70001 is retired: it held the event's creation as an integer of over 32 bits, which crashes Akamai's module.
WINDOW_START, SESSION_SECRET, ROW, EVENT_CREATED = -70_000, -70_002, -70_003, -70_004
# COSE header labels, algorithms and tags.
_ALG, _KID, _IV = 1, 4, 5
_A256GCM, _HMAC_256, _ES256 = 3, 5, -7
_ENCRYPT0, _MAC0, _SIGN1 = 16, 17, 18
_ENCRYPTION_HEADER, _MAC_HEADER, _SIGNATURE_HEADER = (
    cbor2.dumps({_ALG: each}) for each in (_A256GCM, _HMAC_256, _ES256)
)
_ENCRYPTION_CONTEXT = cbor2.dumps(["Encrypt0", _ENCRYPTION_HEADER, b""])
# Every token starts with its COSE tag and the opening of its header.
_TOKEN = re.compile(r"0[Yo]RD[A-Za-z0-9_-]{60,}")


@dataclass(frozen=True)
class Window:
    start: int
    count: int

    def __post_init__(self) -> None:
        if not 8 <= self.count <= MAX_WINDOW or self.count & (self.count - 1):
            raise UserError(f"a token's count must be a power of two from 8 to {MAX_WINDOW:,}")

    @classmethod
    def following(cls, head: int, count: int, code_length: int | None = None) -> Self:
        """Return the window for a live viewer. It starts before the head, so that the viewer can seek back."""
        start = 0 if head < 3 * count // 4 else head - count // 4
        return cls(max(min(start, (code_length or MAX_SEGMENT + 1) - count), 0), count)

    def lifetime(self, head: int, segment_seconds: float) -> int:
        """Return the token's lifetime in seconds. It expires before a live viewer reaches the end of the window."""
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
        grant: dict[int, Any],
        issued: int,
        expires: int,
        algorithm: Algorithm | None = None,
        event_created: int | None = None,
    ) -> str:
        """Return a token.

        `grant` comes from `window` or `session`. `event_created` distinguishes the event from a deleted one of the same
        name.
        """
        claims = {
            SUBJECT: revocation_id,
            AUDIENCE: event,
            EXPIRES: expires,
            ISSUED: issued,
            WM_VERSION: 1,
            WM_VENDOR: self.vendor,
            **grant,
        }
        if event_created is not None:
            claims[EVENT_CREATED] = event_created.to_bytes(8)
        signed = algorithm == "ES256" or (algorithm is None and self.mac_key is None)
        token = self._sign(_cbor(claims)) if signed else self._authenticate(_cbor(claims))
        return base64.urlsafe_b64encode(token).rstrip(b"=").decode()

    @cached_property
    def fingerprints(self) -> set[str]:
        """Short hashes that identify these keys without revealing them: one for HS256 and one for ES256, if set up.

        An edge can accept the service's tokens if the two have a fingerprint in common.
        """
        public = self.signing_key and self.signing_key.public_key().public_numbers().x.to_bytes(32)
        labelled = (f"fingerprint {self.key_id} ".encode() + key for key in (self.mac_key, public) if key)
        return {hmac.digest(self.pattern_key, each, "sha256")[:8].hex() for each in labelled}

    def window(self, window: Window, symbols: Bits, recipient: Recipient | None = None) -> dict[int, Any]:
        """Return the claims of a window token.

        `symbols` are those of the window's segments, in order. With a `recipient`, the pattern is encrypted in the form
        that the standard requires.
        """
        # Rotate the pattern, because edges read the bit at (segment mod count).
        wrap = -window.start % window.count
        pattern = np.packbits(np.concatenate((symbols[wrap:], symbols[:wrap]))).tobytes()
        sealed = recipient.encrypt(pattern) if recipient else self._encrypt(pattern)
        return {WM_PATTERN_LENGTH: window.count, WM_PATTERN: sealed, WINDOW_START: window.start}

    def session(self, secret: bytes) -> dict[int, Any]:
        return {SESSION_SECRET: self._encrypt(secret)}

    @cached_property
    def _cipher(self) -> AESGCM:
        return AESGCM(self.pattern_key)

    def _encrypt(self, content: bytes) -> bytes:
        nonce = secrets.token_bytes(12)
        sealed = self._cipher.encrypt(nonce, content, _ENCRYPTION_CONTEXT)
        return _cbor(cbor2.CBORTag(_ENCRYPT0, [_ENCRYPTION_HEADER, {_IV: nonce}, sealed]))

    def _authenticate(self, claims: bytes) -> bytes:
        if self.mac_key is None:
            raise UserError("HS256 tokens need TRACER_TOKEN_MAC_KEY")
        tag = hmac.digest(self.mac_key, _cbor(["MAC0", _MAC_HEADER, b"", claims]), "sha256")
        return _cbor(cbor2.CBORTag(_MAC0, [_MAC_HEADER, {_KID: self.key_id.encode()}, claims, tag]))

    def _sign(self, claims: bytes) -> bytes:
        if self.signing_key is None:
            raise UserError("ES256 tokens need TRACER_TOKEN_SIGNING_KEY")
        signed = self.signing_key.sign(_cbor(["Signature1", _SIGNATURE_HEADER, b"", claims]), ec.ECDSA(hashes.SHA256()))
        signature = b"".join(half.to_bytes(32) for half in decode_dss_signature(signed))
        return _cbor(cbor2.CBORTag(_SIGN1, [_SIGNATURE_HEADER, {_KID: self.key_id.encode()}, claims, signature]))


def row_claim(row: int, rolled_back: int) -> dict[int, Any]:
    """Return the claim by which the bundled edge recognises the token of a user who was lost in a later rollback."""
    return {ROW: struct.pack(">II", row, rolled_back)}


@dataclass(frozen=True)
class Holder:
    """The account that a token was issued to. Tokens from earlier releases have no row."""

    event: str
    revocation_id: str
    row: int | None
    # When the token expires, in seconds since the epoch.
    expires: int | None = None


def holder_in(text: str) -> Holder | None:
    """Return the holder of the first readable token in `text`. The token's signature is not checked."""
    # A pirate's link may contain our URL in its query string, percent-encoded.
    for token in _TOKEN.findall(unquote(unquote(text))):
        with suppress(cbor2.CBORError, ValueError, TypeError, LookupError, AttributeError, OverflowError, struct.error):
            claims = cbor2.loads(cbor2.loads(base64.urlsafe_b64decode(token + "==")).value[2])
            row = struct.unpack(">II", claims[ROW])[0] if ROW in claims else None
            return Holder(
                str(claims[AUDIENCE]), str(claims[SUBJECT]), row, claims.get(EXPIRES) and int(claims[EXPIRES])
            )
    return None


def _cbor(value: Any) -> bytes:
    return cbor2.dumps(value, canonical=True)


def without_tokens(url: str) -> str:
    """Return the address with PLACEHOLDER for anything that is long enough to be a token."""
    return re.sub(r"(?<![\w-])[\w-]{100,}", PLACEHOLDER, url)
