"""Tokens are read back with the cwt library, which shares no code with the issuer."""

import base64

import cbor2
import numpy as np
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cwt import COSE, COSEKey, VerifyError
from hypothesis import given
from hypothesis import strategies as st

from tracer_service.protocol.recipient import Recipient
from tracer_service.protocol.tokens import TokenIssuer, Window, row_claim
from tracer_service.service.runtime.replica.config import Config

MAC_KEY, PATTERN_KEY = bytes(range(32)), bytes(range(32, 64))
SIGNING_KEY = ec.generate_private_key(ec.SECP256R1())
ISSUER = TokenIssuer("2026-a", 245, PATTERN_KEY, MAC_KEY, SIGNING_KEY)
PUBLIC_PEM = SIGNING_KEY.public_key().public_bytes(
    serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
)
VERIFYING_KEYS = {
    "HS256": COSEKey.from_symmetric_key(MAC_KEY, alg="HS256", kid="2026-a"),
    "ES256": COSEKey.from_pem(PUBLIC_PEM, alg="ES256", kid="2026-a"),
}


def issued(window, symbols, algorithm):
    token = ISSUER.issue("final", "f" * 32, ISSUER.window(window, symbols), 1000, 2000, algorithm)
    return base64.urlsafe_b64decode(token + "==")


@pytest.mark.parametrize(("algorithm", "tag"), [("HS256", 17), ("ES256", 18)])
@given(start=st.integers(0, 2**31 - 1), power=st.integers(3, 15))
def test_an_independent_library_reads_the_claims_and_the_window(algorithm, tag, start, power):
    count = 2**power
    symbols = np.random.default_rng(start).integers(0, 2, count, dtype=np.uint8)
    token = issued(Window(start, count), symbols, algorithm)
    payload = COSE.new().decode(token, VERIFYING_KEYS[algorithm])
    claims = cbor2.loads(payload)
    assert cbor2.loads(token).tag == tag
    assert payload == cbor2.dumps(claims, canonical=True)
    assert list(claims) == sorted(claims, key=cbor2.dumps)
    sealed = claims.pop(304)
    assert claims == {2: "f" * 32, 3: "final", 4: 2000, 6: 1000, 300: 1, 301: 245, 302: count, -70_000: start}
    assert cbor2.loads(sealed).tag == 16
    pattern = COSE.new().decode(sealed, COSEKey.from_symmetric_key(PATTERN_KEY, alg="A256GCM"))
    bits = np.unpackbits(np.frombuffer(pattern, np.uint8))
    assert np.array_equal(bits[np.arange(start, start + count) % count], symbols)


@pytest.mark.parametrize("algorithm", ["HS256", "ES256"])
def test_an_altered_token_does_not_verify(algorithm):
    token = issued(Window(0, 8), np.zeros(8, np.uint8), algorithm).replace(b"final", b"other")
    with pytest.raises(VerifyError):
        COSE.new().decode(token, VERIFYING_KEYS[algorithm])


@given(start=st.integers(0, 10**6), power=st.integers(3, 15), ahead=st.integers(0, 2**15))
def test_a_token_expires_before_a_live_viewer_leaves_its_window(start, power, ahead):
    window = Window(start, 2**power)
    head = start + ahead % window.count
    assert 0 < window.lifetime(head, 2.0) < (start + window.count - head) * 2.0
    assert window.lifetime(-1, 2.0) < window.count * 2.0


def claims_of(token):
    return cbor2.loads(COSE.new().decode(base64.urlsafe_b64decode(token + "=="), VERIFYING_KEYS["HS256"]))


def test_no_claim_is_an_integer_over_32_bits_which_would_crash_akamais_module():
    grant = ISSUER.window(Window(2**31 - 8, 8), np.ones(8, np.uint8)) | row_claim(9, 1_800_000_000)
    claims = claims_of(ISSUER.issue("final", "f" * 32, grant, 1_800_000_000, 1_800_000_060, None, 1_800_000_000_123))
    assert max(each for each in claims.values() if isinstance(each, int)) < 2**32
    assert claims[-70_004] == bytes.fromhex("000001a3185c507b")


def test_an_independent_library_decrypts_the_standards_form_with_the_recipients_key():
    grant = ISSUER.window(Window(0, 16), np.arange(16) % 3 == 0, Recipient(PUBLIC_PEM.decode(), PATTERN_KEY))
    sealed = claims_of(ISSUER.issue("final", "f" * 32, grant, 1000, 2000))[304]
    private = SIGNING_KEY.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    key = COSEKey.from_pem(private, alg="ECDH-SS+A128KW")
    protected, header, _ = sealed.value[3][0]
    context = [-3, [None, header[-22], None], [None, None, None], [128, protected]]
    assert (sealed.tag, COSE.new().decode(cbor2.dumps(sealed), key, context=context)) == (96, b"\x92\x49")


def test_a_signing_key_from_the_settings_has_its_own_fingerprint_and_must_be_p256():
    def issuer(key):
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        settings = {"token_pattern_key": PATTERN_KEY.hex(), "token_key_id": ISSUER.key_id}
        return Config.load(token_signing_key=key.private_bytes(*form).decode(), **settings).token_issuer()

    assert set() < issuer(SIGNING_KEY).fingerprints < ISSUER.fingerprints
    assert issuer(ec.generate_private_key(ec.SECP256R1())).fingerprints.isdisjoint(ISSUER.fingerprints)
    with pytest.raises(ValueError, match="P-256"):
        issuer(ec.generate_private_key(ec.SECP384R1()))
