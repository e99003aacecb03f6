import numpy as np
import pytest

from tests.support.codes import drawn_code, npz
from tracer_service.tracing.code import supplied
from tracer_service.tracing.code.supplied import CodeError, MatrixCode

MATRIX, BIASES = drawn_code()


@pytest.mark.parametrize("dtype", [np.uint8, np.bool_, np.int64, np.float32])
def test_a_supplied_code_is_kept_exactly(dtype):
    loaded = MatrixCode.from_npz(npz(code=np.asfortranarray(MATRIX.astype(dtype)), biases=BIASES))
    code = MatrixCode.from_bytes(len(MATRIX), loaded.to_bytes())
    assert np.array_equal(code.rows(range(len(MATRIX)), np.arange(400)), MATRIX)
    assert np.array_equal(np.unpackbits(code.column(17), count=len(MATRIX)), MATRIX[:, 17])
    assert np.array_equal(code.biases(np.arange(400)), BIASES)
    with pytest.raises(CodeError, match="run out: it has 400 segments"):
        code.rows([0], np.arange(399, 401))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"hello", "not a readable .npz"),
        (npz(code=MATRIX, biases=BIASES)[:-40], "not a readable .npz"),
        (npz(matrix=MATRIX), "named code and biases; it has matrix"),
        (npz(code=MATRIX.T, biases=BIASES), "needs 203 biases"),
        (npz(code=MATRIX[0], biases=BIASES), "must be a matrix"),
        (npz(code=MATRIX * 2, biases=BIASES), "only 0 and 1"),
        (npz(code=MATRIX, biases=np.where(np.arange(400) == 9, np.nan, BIASES)), "segment 9 is not strictly"),
        (npz(code=1 - MATRIX, biases=BIASES), "do not match its bias"),
        (npz(code=np.array([{}]), biases=BIASES), "must hold numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_code_names_its_cause(content, cause):
    with pytest.raises(CodeError, match=cause):
        MatrixCode.from_npz(content)


def test_the_size_limit_applies_before_unpacking(monkeypatch):
    monkeypatch.setattr(supplied, "MAX_BYTES", 1 << 20)
    with pytest.raises(CodeError, match="larger than 1 MiB"):
        MatrixCode.from_npz(npz(code=np.zeros((2000, 2000), np.uint8), biases=BIASES))
