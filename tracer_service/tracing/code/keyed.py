"""The secret code: one symbol for every user and segment, fixed in advance by the event's key.

Derivation, version 1, pinned by golden vectors:

- The symbol key and the bias key are HMAC-SHA256(event key, "tracer/v1/symbols" or ".../biases").
- A block is AES-256 of two big-endian 64-bit numbers.
- The top 53 bits of block (segment, 0) under the bias key are a uniform draw. Its quantile, rounded to
  a whole number of 65,536ths from 1 to 65,535, is the segment's bias. Scores use the rounded value.
- Block (segment, row // 8) under the symbol key holds eight little-endian 16-bit lanes. The symbol is 1
  when lane row % 8 is below bias * 65,536.

With q > 2 variants, block (segment, 0) under the bias key holds eight little-endian 16-bit draws, from which
`Dirichlet.bounds` makes q − 1 falling levels. The symbol is the number of levels that the row's lane is below.

A column is therefore a run of AES-CTR, and a row one block per segment.
"""

import hmac
import secrets
from collections.abc import Callable, Sequence
from functools import reduce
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
from tracer_service.tracing.theory.biases import LEVELS, Biases, Dirichlet, biases_between

KEY_BYTES = 32
# The keystream is generated and packed in pieces that fit in the CPU's cache.
_PIECE = 1 << 17
_ZEROS = memoryview(bytes(2 * _PIECE))
_BIAS_PAGE, _BIAS_PAGES = 256, 16


class Code(Protocol):
    users: int
    length: int | None
    variants: int

    def bias(self, segment: int) -> Any: ...

    def biases(self, segments: Ints) -> Floats:
        """The chance of B in each segment or, with more than two variants, the chance of each."""

    def column(self, segment: int, users: int | None = None) -> Bits:
        """Every user's symbol in this segment, packed in Redis's GETBIT order and padded to `padded(users)` bits.

        It has one *plane* for each bit of a symbol, lowest first.
        Pass `users` if the event has grown. It changes only the column's length, never a row's symbol.
        """

    def rows(self, rows: Sequence[int], segments: Ints) -> Bits:
        """Unpacked symbols, shaped (rows, segments)."""


def padded(users: int) -> int:
    """Round up to a multiple of 64, because the kernels work on whole words. The extra rows belong to no user."""
    return -(-users // 64) * 64


def planes_for(variants: int) -> int:
    return (variants - 1).bit_length()


def symbols_in(column: Bits, rows: Ints) -> Bits:
    places, shifts = rows >> 3, 7 - (rows & 7)
    symbols = (column[0][places] >> shifts) & 1
    for plane in range(1, len(column)):
        symbols |= ((column[plane][places] >> shifts) & 1) << plane
    return np.asarray(symbols, np.uint8)


def holders_in(column: Bits, symbol: int) -> Bits:
    """One packed bit for each user: whether they have this symbol."""
    matching = (bits if symbol >> plane & 1 else ~bits for plane, bits in enumerate(column))
    return np.asarray(reduce(np.bitwise_and, matching))


def levels_of(biases: Floats) -> Floats:
    levels: Floats = np.rint(biases * LEVELS).clip(1, LEVELS - 1)
    return levels


def new_key() -> bytes:
    return secrets.token_bytes(KEY_BYTES)


def subkey(key: bytes, purpose: str) -> bytes:
    return hmac.digest(key, f"tracer/v1/{purpose}".encode(), "sha256")


class KeyedCode:
    length: int | None = None

    def __init__(self, key: bytes, users: int, biases: Biases, bias_key: bytes | None = None) -> None:
        """With another code's `bias_key`, this code has the same biases, and symbols that are independent."""
        if len(key) != KEY_BYTES:
            raise UserError(f"an event key has {KEY_BYTES} bytes, not {len(key)}")
        self.users = users
        self.distribution, self.variants = biases, biases.variants
        self.symbol_key, self.bias_key = subkey(key, "symbols"), bias_key or subkey(key, "biases")
        self._symbol_cipher = algorithms.AES(self.symbol_key)
        self._bias_cipher = algorithms.AES(self.bias_key)
        self._pages: dict[int, tuple[list[Any], Array]] = {}

    def bias(self, segment: int) -> Any:
        return self._page(segment)[0][segment % _BIAS_PAGE]

    def biases(self, segments: Ints) -> Floats:
        levels = self._levels(segments)
        return levels[:, 0] / LEVELS if self.variants == 2 else biases_between(levels.astype(np.int64))

    def column(self, segment: int, users: int | None = None) -> Bits:
        levels = tuple(self._page(segment)[1][segment % _BIAS_PAGE])
        column = np.empty((planes_for(self.variants), padded(users or self.users) // 8), np.uint8)
        # Repeat a level of 0, which no lane is below, so that only one kernel is compiled for each number of planes.
        levels += (np.uint16(0),) * (2 ** len(column) - self.variants)

        def fill(first: int, stop: int) -> None:
            counter = (segment << 64 | first // 8).to_bytes(16)
            stream = Cipher(self._symbol_cipher, modes.CTR(counter)).encryptor()
            lanes = np.empty(2 * min(_PIECE, stop - first) + 16, np.uint8)
            for start in range(first, stop, _PIECE):
                count = min(_PIECE, stop - start)
                stream.update_into(_ZEROS[: 2 * count], lanes.data)
                _pack(lanes, count, levels, column, start // 8)

        over_users(8 * column.shape[1], fill)
        return column

    def rows(self, rows: Sequence[int], segments: Ints) -> Bits:
        symbols = np.empty((len(rows), len(segments)), np.uint8)
        first, *further = self._levels(segments).T.copy()
        counters = _counters(segments)
        plain, blocks = counters.view(np.uint8).ravel(), np.empty(counters.nbytes + 16, np.uint8)
        lanes = blocks[:-16].view("<u2").reshape(-1, 8)
        cipher = Cipher(self._symbol_cipher, modes.ECB()).encryptor()
        for row, out in zip(rows, symbols, strict=True):
            counters[:, 1] = row // 8
            cipher.update_into(plain.data, blocks.data)
            np.less(lanes[:, row % 8], first, out=out.view(np.bool_))
            for levels in further:
                out += lanes[:, row % 8] < levels
        return symbols

    def _levels(self, segments: Ints) -> Array:
        """The falling levels of each segment, shaped (segments, variants − 1)."""
        blocks = Cipher(self._bias_cipher, modes.ECB()).encryptor().update(_counters(segments).tobytes())
        if isinstance(self.distribution, Dirichlet):
            return self.distribution.bounds(np.frombuffer(blocks, "<u2").reshape(-1, 8)).astype(np.uint16)
        uniform = (np.frombuffer(blocks, ">u8")[::2] >> 11) / 2.0**53
        return levels_of(self.distribution.quantile(uniform)).astype(np.uint16)[:, None]

    def _page(self, segment: int) -> tuple[list[Any], Array]:
        """The biases and the levels of the segments around this one."""
        if (page := self._pages.get(number := segment // _BIAS_PAGE)) is None:
            segments = np.arange(_BIAS_PAGE) + number * _BIAS_PAGE
            page = self.biases(segments).tolist(), self._levels(segments)
            # Feeds lag by different amounts, so several pages are in use at once.
            self._pages = dict(list(self._pages.items())[-_BIAS_PAGES:]) | {number: page}
        return page


def _counters(segments: Ints) -> Array:
    counters = np.zeros((len(segments), 2), ">u8")
    counters[:, 0] = segments
    return counters


@simd.instruction
def _pack_word(
    typing: Any, lanes: Any, lane_byte: Any, levels: Any, column: Any, column_byte: Any, plane_bytes: Any
) -> tuple[Any, Callable[..., Any]]:
    """Compare 32 lanes with the levels, and store their symbols as four bytes in each plane of the column."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source = simd.address(context, builder, lanes, arguments[0], arguments[1], ir.VectorType(ir.IntType(16), 32))
        ordered = simd.shuffle(builder, builder.load(source, align=1), simd.top_bit_first(32))
        below = [
            builder.icmp_unsigned("<", ordered, simd.broadcast(builder, builder.extract_value(arguments[2], at), 32))
            for at in range(levels.count)
        ]
        for plane in range(levels.count.bit_length()):
            # This bit of the symbol changes at every 2**plane-th level.
            bits = reduce(builder.xor, below[2**plane - 1 :: 2**plane])
            at = builder.add(arguments[4], builder.mul(arguments[5], arguments[5].type(plane)))
            target = simd.address(context, builder, column, arguments[3], at, ir.IntType(32))
            builder.store(builder.bitcast(bits, ir.IntType(32)), target, align=1)

    return types.void(lanes, types.int64, levels, column, types.int64, types.int64), emit


@compiled
def _pack(lanes: Bits, count: int, levels: tuple[np.uint16, ...], column: Bits, offset: int) -> None:
    for word in range(count // 32):
        _pack_word(lanes, 64 * word, levels, column, offset + 4 * word, column.shape[1])
