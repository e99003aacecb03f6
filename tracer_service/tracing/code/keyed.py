"""The secret code: one symbol for every user and segment, fixed in advance by the event's key.

Derivation, version 1, pinned by golden vectors:

- The symbol key and the bias key are HMAC-SHA256(event key, "tracer/v1/symbols" or ".../biases").
- A block is AES-256 of two big-endian 64-bit numbers.
- The top 53 bits of block (segment, 0) under the bias key are a uniform draw. Its quantile, rounded to
  a whole number of 65,536ths from 1 to 65,535, is the segment's bias. Scores use the rounded value.
- Block (segment, row // 8) under the symbol key holds eight little-endian 16-bit lanes. The symbol is 1
  when lane row % 8 is below bias * 65,536.

A column is therefore a run of AES-CTR, and a row one block per segment.
"""

import hmac
import secrets
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from llvmlite import ir
from numba import types

from tracer_service.errors import UserError
from tracer_service.tracing.kernels import simd
from tracer_service.tracing.kernels.arrays import Array, Bits, Floats, Ints
from tracer_service.tracing.kernels.compiler import compiled
from tracer_service.tracing.kernels.threads import over_users
from tracer_service.tracing.theory.biases import Biases

KEY_BYTES = 32
LEVELS = 1 << 16
# The keystream is generated and packed in pieces that fit in the CPU's cache.
_PIECE = 1 << 17
_ZEROS = memoryview(bytes(2 * _PIECE))
_BIAS_PAGE, _BIAS_PAGES = 256, 16


class Code(Protocol):
    users: int
    length: int | None

    def bias(self, segment: int) -> float: ...

    def biases(self, segments: Ints) -> Floats: ...

    def column(self, segment: int, users: int | None = None) -> Bits:
        """Every user's symbol in this segment, packed in Redis's GETBIT order and padded to `padded(users)` bits.

        Pass `users` if the event has grown. It changes only the column's length, never a row's symbol.
        """

    def rows(self, rows: Sequence[int], segments: Ints) -> Bits:
        """Unpacked symbols, shaped (rows, segments)."""


def padded(users: int) -> int:
    """Round up to a multiple of 64, because the kernels work on whole words. The extra rows belong to no user."""
    return -(-users // 64) * 64


def symbols_in(column: Bits, rows: Ints) -> Bits:
    return np.asarray((column[rows >> 3] >> (7 - (rows & 7))) & 1, np.uint8)


def levels_of(biases: Floats) -> Floats:
    levels: Floats = np.rint(biases * LEVELS).clip(1, LEVELS - 1)
    return levels


def new_key() -> bytes:
    return secrets.token_bytes(KEY_BYTES)


def subkey(key: bytes, purpose: str) -> bytes:
    return hmac.digest(key, f"tracer/v1/{purpose}".encode(), "sha256")


class KeyedCode:
    length: int | None = None

    def __init__(self, key: bytes, users: int, biases: Biases) -> None:
        if len(key) != KEY_BYTES:
            raise UserError(f"an event key has {KEY_BYTES} bytes, not {len(key)}")
        self.users = users
        self.distribution = biases
        self.symbol_key, self.bias_key = subkey(key, "symbols"), subkey(key, "biases")
        self._symbol_cipher = algorithms.AES(self.symbol_key)
        self._bias_cipher = algorithms.AES(self.bias_key)
        self._pages: dict[int, list[float]] = {}

    def bias(self, segment: int) -> float:
        number, offset = divmod(segment, _BIAS_PAGE)
        if (page := self._pages.get(number)) is None:
            page = self.biases(np.arange(_BIAS_PAGE) + number * _BIAS_PAGE).tolist()
            # Feeds lag by different amounts, so several pages are in use at once.
            self._pages = dict(list(self._pages.items())[-_BIAS_PAGES:]) | {number: page}
        return page[offset]

    def biases(self, segments: Ints) -> Floats:
        blocks = Cipher(self._bias_cipher, modes.ECB()).encryptor().update(_counters(segments).tobytes())
        uniform = (np.frombuffer(blocks, ">u8")[::2] >> 11) / 2.0**53
        return levels_of(self.distribution.quantile(uniform)) / LEVELS

    def column(self, segment: int, users: int | None = None) -> Bits:
        level = round(self.bias(segment) * LEVELS)
        column = np.empty(padded(users or self.users) // 8, np.uint8)

        def fill(first: int, stop: int) -> None:
            counter = (segment << 64 | first // 8).to_bytes(16)
            stream = Cipher(self._symbol_cipher, modes.CTR(counter)).encryptor()
            lanes = np.empty(2 * min(_PIECE, stop - first) + 16, np.uint8)
            for start in range(first, stop, _PIECE):
                count = min(_PIECE, stop - start)
                stream.update_into(_ZEROS[: 2 * count], lanes.data)
                _pack(lanes, count, level, column, start // 8)

        over_users(8 * len(column), fill)
        return column

    def rows(self, rows: Sequence[int], segments: Ints) -> Bits:
        symbols = np.empty((len(rows), len(segments)), np.uint8)
        levels = (self.biases(segments) * LEVELS).astype(np.uint16)
        counters = _counters(segments)
        plain, blocks = counters.view(np.uint8).ravel(), np.empty(counters.nbytes + 16, np.uint8)
        lanes = blocks[:-16].view("<u2").reshape(-1, 8)
        cipher = Cipher(self._symbol_cipher, modes.ECB()).encryptor()
        for row, out in zip(rows, symbols.view(np.bool_), strict=True):
            counters[:, 1] = row // 8
            cipher.update_into(plain.data, blocks.data)
            np.less(lanes[:, row % 8], levels, out=out)
        return symbols


def _counters(segments: Ints) -> Array:
    counters = np.zeros((len(segments), 2), ">u8")
    counters[:, 0] = segments
    return counters


@simd.instruction
def _pack_word(
    typing: Any, lanes: Any, lane_byte: Any, level: Any, column: Any, column_byte: Any
) -> tuple[Any, Callable[..., Any]]:
    """Compare 32 lanes with the level and store the answers as four bytes of the column."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source = simd.address(context, builder, lanes, arguments[0], arguments[1], ir.VectorType(ir.IntType(16), 32))
        ordered = simd.shuffle(builder, builder.load(source, align=1), simd.top_bit_first(32))
        below = builder.icmp_unsigned("<", ordered, simd.broadcast(builder, arguments[2], 32))
        target = simd.address(context, builder, column, arguments[3], arguments[4], ir.IntType(32))
        builder.store(builder.bitcast(below, ir.IntType(32)), target, align=1)

    return types.void(lanes, types.int64, types.uint16, column, types.int64), emit


@compiled
def _pack(lanes: Bits, count: int, level: int, column: Bits, offset: int) -> None:
    for word in range(count // 32):
        _pack_word(lanes, 64 * word, level, column, offset + 4 * word)
