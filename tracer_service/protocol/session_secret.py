"""The secret in a session token, from which the bundled edge derives a user's symbol for any segment.

Version 1, big-endian: the version (1 byte), the row (8), the symbol key (32), the bias key (32), and the biases.
Arcsine biases are written as the byte 0 and their margin in radians, as a double. Other biases are written as the byte
1 and then, for each bias, its cumulative probability as a double and its level (2). deploy/edge/symbols.js reads it.

Version 2 is for more than two variants, which an earlier edge must refuse. Its biases are the byte 2, and then the
number of variants (1).
"""

import math
import struct

import numpy as np

from tracer_service.errors import UserError
from tracer_service.tracing.code.keyed import Code, KeyedCode, levels_of
from tracer_service.tracing.theory.biases import Arcsine, Biases, Dirichlet


def session_secrets(code: Code, rows: list[int]) -> list[bytes]:
    if not isinstance(code, KeyedCode):
        raise UserError("an event with a supplied code has no session tokens: an edge cannot derive its symbols")
    shared = code.symbol_key + code.bias_key + _described(code.distribution)
    return [struct.pack(">BQ", 1 if code.variants == 2 else 2, row) + shared for row in rows]


def _described(biases: Biases) -> bytes:
    if isinstance(biases, Dirichlet):
        return bytes([2, biases.variants])
    if isinstance(biases, Arcsine):
        return struct.pack(">Bd", 0, math.asin(math.sqrt(biases.cutoff)))
    values, weights = biases.quadrature()
    bounds = [*np.cumsum(weights[:-1]), math.inf]
    table = (struct.pack(">dH", bound, int(level)) for bound, level in zip(bounds, levels_of(values), strict=True))
    return b"\1" + b"".join(table)
