import pytest

from tracer_service.origin.in_band_pace import blanked

UUID, BLANK = bytes.fromhex("bec4f824170d47cfa826ce008083e355"), b"\xff" * 5
# Variant B, at position 33.
PACE = bytes.fromhex("01018021e0")


def box(name, content):
    return (8 + len(content)).to_bytes(4) + name + content


def sei(pace):
    return b"\0\0\1\6\5\x15" + UUID + pace + b"\x80"


def packet(pid, payload, adaptation=b""):
    field = adaptation and bytes([len(adaptation)]) + adaptation
    return (b"\x47" + pid.to_bytes(2) + (b"\x30" if field else b"\x10") + field + payload).ljust(188, b"v")


def test_a_box_and_an_sei_message_are_blanked_in_mp4_and_media_that_looks_like_a_box_is_not():
    def segment(pace):
        return box(b"styp", b"msdh") + box(b"wmpi", pace) + box(b"mdat", sei(pace) + box(b"wmpi", PACE))

    assert blanked(segment(PACE)) == segment(BLANK)


@pytest.mark.parametrize("before", range(150, 185))
def test_an_sei_message_is_blanked_wherever_packets_split_it(before):
    def stream(pace):
        video = b"v" * before + sei(pace)
        return packet(256, video[:184]) + packet(257, b"sound") + packet(256, video[184:], b"\0\xff")

    assert blanked(stream(PACE)) == stream(BLANK)


def test_a_descriptor_is_blanked_in_an_adaptation_field_and_not_in_a_payload():
    def stream(pace):
        return packet(256, b"\xdf\5" + PACE, b"\x11" + bytes(6) + b"\x08\x0f\xdf\5" + pace)

    assert blanked(stream(PACE)) == stream(BLANK)


@pytest.mark.parametrize("content", [b"", b"WEBVTT\n\n", bytes(64), packet(256, b"video"), box(b"mdat", UUID)])
def test_other_content_is_unchanged(content):
    assert blanked(content) == content
