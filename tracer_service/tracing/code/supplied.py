"""A code supplied by the operator: a matrix of symbols and the bias of each segment."""

import hashlib
import io
import math
import zipfile
import zlib
from collections.abc import Sequence

import numpy as np
import scipy

from tracer_service.errors import UserError
from tracer_service.tracing.code.keyed import padded
from tracer_service.tracing.kernels.arrays import Array, Bits, Floats, Ints
from tracer_service.tracing.settings import runs_out

MAX_BYTES = 256 << 20
# The chance that an honestly drawn code is refused for not matching its biases.
_FALSE_ALARM = 1e-9


class CodeError(UserError):
    """A supplied code that cannot be used, or a segment past its end."""


class MatrixCode:
    variants = 2

    def __init__(self, users: int, biases: Floats, columns: Bits) -> None:
        self.users = users
        self.length: int | None = len(biases)
        self._biases, self._columns = biases, columns

    def bias(self, segment: int) -> float:
        return float(self._biases[segment])

    def biases(self, segments: Ints) -> Floats:
        if len(segments) and segments.max() >= len(self._biases):
            raise CodeError(runs_out(len(self._biases)))
        return self._biases[segments]

    def column(self, segment: int, users: int | None = None) -> Bits:
        column: Bits = self._columns[segment][None]
        return column

    def rows(self, rows: Sequence[int], segments: Ints) -> Bits:
        self.biases(segments)
        wanted = np.array(rows, np.int64)[:, None]
        return np.asarray((self._columns[segments, wanted >> 3] >> (7 - (wanted & 7))) & 1, np.uint8)

    def to_bytes(self) -> bytes:
        return self._biases.astype("<f8").tobytes() + self._columns.tobytes()

    @classmethod
    def from_bytes(cls, users: int, stored: bytes) -> "MatrixCode":
        width = padded(users) // 8
        length = len(stored) // (8 + width)
        columns = np.frombuffer(stored, np.uint8, offset=8 * length).reshape(length, width)
        return cls(users, np.frombuffer(stored, "<f8", length).copy(), columns.copy())

    def key(self) -> bytes:
        """A hash of the code, used as the event's key so that the commitment covers the whole code."""
        return hashlib.sha256(self.to_bytes()).digest()

    @classmethod
    def from_npz(cls, content: bytes) -> "MatrixCode":
        """Read `code`, shaped (users, segments), and `biases` from the bytes of an .npz file."""
        matrix, biases = _arrays(content)
        if matrix.ndim != 2 or not matrix.size:
            raise CodeError(f"the code must be a matrix of users by segments, not of shape {matrix.shape}")
        users, length = matrix.shape
        if biases.shape != (length,):
            raise CodeError(
                f"the code has {users:,} users by {length:,} segments, so it needs {length:,} biases, "
                f"not an array of shape {biases.shape}"
            )
        if not ((matrix == 0) | (matrix == 1)).all():
            raise CodeError("the code may hold only 0 and 1")
        biases = biases.astype(np.float64)
        if len(outside := np.flatnonzero(~((biases > 0) & (biases < 1)))):
            raise CodeError(f"the bias of segment {outside[0]} is not strictly between 0 and 1")
        symbols = matrix.astype(np.bool_)
        _check_against_biases(symbols, biases)
        packed = np.packbits(symbols, axis=0).T
        columns = np.pad(packed, ((0, 0), (0, padded(users) // 8 - packed.shape[1])))
        return cls(users, biases, np.ascontiguousarray(columns))


def _arrays(content: bytes) -> tuple[Array, Array]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            arrays = {name.removesuffix(".npy"): _array(archive, name) for name in archive.namelist()[:8]}
    except CodeError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, NotImplementedError, RuntimeError) as error:
        raise CodeError(f"not a readable .npz file: {error}") from None
    matrix, biases = arrays.get("code", arrays.get("X")), arrays.get("biases", arrays.get("p"))
    if matrix is None or biases is None:
        raise CodeError(f"the file needs arrays named code and biases; it has {', '.join(arrays) or 'none'}")
    return matrix, biases


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    """Read one array. Its header is checked first, because a tiny file can declare a huge array."""
    formats = np.lib.format
    with archive.open(name) as member:
        first_version = formats.read_magic(member) == (1, 0)
        shape, _, dtype = (formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0)(member)
        if dtype.kind not in "biuf":
            raise CodeError(f"{name} must hold numbers, not {dtype}")
        if math.prod(shape) * dtype.itemsize > MAX_BYTES:
            raise CodeError(f"{name} is larger than {MAX_BYTES >> 20} MiB unpacked; save the code as uint8")
        member.seek(0)
        return formats.read_array(member, allow_pickle=False)


def _check_against_biases(symbols: Array, biases: Floats) -> None:
    """Refuse symbols that contradict their biases, because wrong biases would invalidate the proof.

    The test is a Chernoff bound, so it needs enough users to detect anything.
    """
    users, length = symbols.shape
    shares = symbols.mean(axis=0)
    surprise = users * (scipy.special.rel_entr(shares, biases) + scipy.special.rel_entr(1 - shares, 1 - biases))
    if surprise.max() > math.log(2 * length / _FALSE_ALARM):
        raise CodeError(
            f"the ones in segment {surprise.argmax()} do not match its bias; "
            "a bias is the chance of a 1, and the code has a row per user"
        )
