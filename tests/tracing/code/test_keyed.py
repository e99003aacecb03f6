import hashlib
import hmac
import math

import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tracer_service.tracing.code.commitment import commitment, key_digest
from tracer_service.tracing.code.keyed import KeyedCode
from tracer_service.tracing.evidence import as_text
from tracer_service.tracing.kernels import threads
from tracer_service.tracing.settings import MAX_SEGMENT, EventSettings
from tracer_service.tracing.theory.biases import Arcsine, fixed, gauss_legendre

KEY = bytes(range(32))


def block(purpose, first, second):
    key = hmac.digest(KEY, f"tracer/v1/{purpose}".encode(), "sha256")
    return Cipher(algorithms.AES(key), modes.ECB()).encryptor().update(first.to_bytes(8) + second.to_bytes(8))


@given(segment=st.integers(0, MAX_SEGMENT), row=st.integers(0, 2**32 - 1))
def test_the_code_follows_its_written_derivation(segment, row):
    uniform = (int.from_bytes(block("biases", segment, 0)[:8]) >> 11) / 2**53
    level = min(max(round(math.sin(uniform * math.pi / 2) ** 2 * 65536), 1), 65535)
    lane = int.from_bytes(block("symbols", segment, row // 8)[row % 8 * 2 :][:2], "little")
    code = KeyedCode(KEY, 2**32, Arcsine())
    assert code.bias(segment) == level / 65536
    assert code.rows([row], np.array([segment]))[0, 0] == (lane < level)


@pytest.mark.parametrize(
    ("biases", "levels", "row", "column"),
    [
        (Arcsine(), [1089, 48382, 65495, 65232], "00101011001101100000110111001010", "f7ad13922511bc6f"),
        (Arcsine(0.01), [2928, 46527, 64565, 63880], "00101011001101100000110111001010", "a503fc2a1e78fc0f"),
        (gauss_legendre(10), [855, 46970, 64681, 64681], "00101011001101100000110111001010", "97eaa19fc9fae44e"),
        (fixed(math.log(2) / 10), [4543, 4543, 4543, 4543], "00001000001101000000010000001000", "4304debfdf22bbf2"),
    ],
)
def test_golden_vectors(biases, levels, row, column):
    """Stored events derive their code again from the key, so these can never change."""
    code = KeyedCode(KEY, 1000, biases)
    assert (code.biases(np.array([0, 1, 2, MAX_SEGMENT])) * 65536).tolist() == levels
    assert as_text(code.rows([777], np.arange(32))[0]) == row
    assert hashlib.sha256(code.column(12345)).hexdigest()[:16] == column


def test_golden_commitment():
    assert commitment("final", EventSettings(1000, "wald"), key_digest(KEY)) == (
        "7d505788087f42cad9f26fe96a53920ad63c302c716c3deffd74833f38adfb1d"
    )


@given(users=st.integers(1, 300_000), segment=st.integers(0, MAX_SEGMENT))
def test_rows_and_columns_agree(users, segment):
    code = KeyedCode(KEY, users, fixed(0.5))
    rows = sorted({0, users // 3, users // 2, users - 1})
    assert np.unpackbits(code.column(segment))[rows].tolist() == code.rows(rows, np.array([segment]))[:, 0].tolist()


def test_threads_do_not_change_a_column():
    code = KeyedCode(KEY, 5_000_001, fixed(0.3))
    alone = code.column(7)
    threads.use_threads(2)
    try:
        assert np.array_equal(code.column(7), alone)
    finally:
        threads.use_threads(1)


def test_symbols_have_the_bias_that_scores_use():
    code = KeyedCode(KEY, 64_000, Arcsine())
    for segment in range(50):
        ones = int(np.unpackbits(code.column(segment)).sum())
        assert stats.binomtest(ones, 64_000, code.bias(segment)).pvalue > 1e-5


def test_biases_follow_the_arcsine_law_and_respect_a_cutoff():
    segments = np.arange(20_000)
    assert stats.kstest(KeyedCode(KEY, 1, Arcsine()).biases(segments), stats.arcsine.cdf).pvalue > 1e-3
    cut = KeyedCode(KEY, 1, Arcsine(0.1)).biases(segments)
    assert 0.0999 < cut.min() < 0.101
    assert 0.899 < cut.max() < 0.9001
