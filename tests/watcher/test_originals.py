"""Originals that we did not encode or mark, that are encrypted, or that are on another server."""

import shutil
import subprocess

import av
import numpy as np
import pytest

from simulator.video import ffmpeg
from simulator.video.copies import Treatment
from simulator.video.recording import EVENT, Recording, pirated
from tests.support.origins import OriginServer
from tests.support.packagers import shaka
from tests.support.video import assert_read
from tracer_service.media.manifests import originals
from tracer_service.watcher.origin import Origin, Unreadable
from tracer_service.watcher.originals import OriginProgramme

pytestmark = pytest.mark.slow

KEY = bytes(range(16))
SEGMENTS = 6


def packaged(folder, pictures, *options):
    """By a stock ffmpeg, as HLS in MPEG-TS. `pictures` has the input's arguments for A and for B."""
    for variant, source in zip("ab", pictures, strict=True):
        (folder / variant).mkdir(exist_ok=True)
        coding = "-an", "-preset", "veryfast", "-b:v", "1M", "-pix_fmt", "yuv420p", "-sc_threshold", 0
        cutting = "-force_key_frames", "expr:gte(t,n_forced)", "-hls_time", 1, "-hls_list_size", 0
        ffmpeg.run(*source, "-t", SEGMENTS, *coding, *cutting, *options, folder / variant / "live.m3u8")
    return Recording(folder)


def read_through_a_pirate(recording, folder):
    symbols = recording.random_symbols(3)
    served = recording.as_served(symbols, folder / "served.ts")
    assert_read(recording.read(pirated([served], Treatment("scale=400:224", "400k"), folder / "copy.mp4")), symbols)


@pytest.mark.parametrize("planes", ["luma", "colour"])
def test_another_makers_mark_is_read_in(planes, match, tmp_path):
    """blind-watermark hides bits in the singular values of wavelet blocks, in all three planes. One kind is kept."""
    from blind_watermark.bwm_core import WaterMarkCore

    with av.open(str(match.source)) as source:
        frames = [frame.reformat(320, 176) for frame in source.decode(video=0)][: 25 * SEGMENTS : 5]
    for symbol in (0, 1):
        marker = WaterMarkCore()
        marker.d1, marker.d2, marker.fast_mode = 12, 0, True
        marker.read_wm(np.random.default_rng(0).integers(0, 2, 64) ^ symbol)
        with (tmp_path / f"{symbol}.yuv").open("wb") as out:
            for frame in frames:
                marker.read_img_arr(frame.to_ndarray(format="bgr24"))
                marked = av.VideoFrame.from_ndarray(marker.embed().round().astype(np.uint8), "bgr24")
                plain, marked = frame.to_ndarray(), marked.to_ndarray(format="yuv420p")
                luma, colour = (marked, plain) if planes == "luma" else (plain, marked)
                out.write(luma[:176].tobytes() + colour[176:].tobytes())
    raw = "-f", "rawvideo", "-s", "320x176", "-r", 5, "-i"
    # Without loss, so that the plane which is not marked is the same in A and B.
    pictures = [(*raw, tmp_path / f"{symbol}.yuv", "-qp", 0) for symbol in (0, 1)]
    read_through_a_pirate(packaged(tmp_path, pictures).published(1), tmp_path)


@pytest.mark.parametrize("key_server", [False, True])
def test_encrypted_originals_are_read_with_their_key(key_server, match, tmp_path):
    for variant in "ab":
        (tmp_path / variant).mkdir()
        (tmp_path / variant / "final.key").write_bytes(KEY)
    uri = "https://keys.example/final.key" if key_server else "final.key"
    (tmp_path / "key-info").write_text(f"{uri}\n{tmp_path}/a/final.key\n")
    numbers = sorted(match.symbols)[:SEGMENTS]
    variants = [match.recording.as_served(dict.fromkeys(numbers, at), tmp_path / f"{at}.mp4") for at in (0, 1)]
    pictures = [("-i", each) for each in variants]
    recording = packaged(tmp_path, pictures, "-hls_key_info_file", tmp_path / "key-info").published(1)
    ffmpeg.run("-i", match.served, "-t", SEGMENTS, "-s", "480x270", "-preset", "veryfast", tmp_path / "copy.ts")
    (tmp_path / "right").write_text(f"{KEY.hex()}\r\n")
    (tmp_path / "wrong").write_bytes(bytes(16))
    keys = ["--key", tmp_path / "wrong"]
    if key_server:
        refused = subprocess.run(recording.watch_command(match.copy, *keys), capture_output=True, text=True, timeout=60)
        assert (refused.returncode, "give the key 'final.key' with --key" in refused.stderr) == (1, True)
        keys += ["--key", tmp_path / "right"]
    served = {at: match.symbols[number] for at, number in enumerate(numbers)}
    assert_read(recording.read(tmp_path / "copy.ts", *keys), served)


@pytest.mark.parametrize("scheme", ["cenc", "cbcs"])
def test_originals_under_drm_are_read_with_the_content_key(scheme, match, tmp_path):
    # Under cenc, IVs of 16 bytes advance with the frames' sizes, so the origin would refuse A and B as different.
    iv = KEY[:8] if scheme == "cenc" else KEY
    for symbol, variant in enumerate("ab"):
        clear = match.recording.as_served(dict.fromkeys(match.symbols, symbol), tmp_path / f"{variant}.mp4")
        folder = tmp_path / variant
        stream = f"in={clear},stream=video,init_segment={folder}/init.mp4,segment_template={folder}/$Number$.m4s"
        keys = "--enable_raw_key_encryption", "--keys", f"key_id={KEY[::-1].hex()}:key={KEY.hex()}", "--iv", iv.hex()
        listing = "--generate_static_live_mpd", "--mpd_output", folder / "live.mpd"
        subprocess.run(shaka(stream, *keys, "--protection_scheme", scheme, "--clear_lead", "0", *listing), check=True)
    recording = Recording(tmp_path, min(match.symbols)).published(1)
    (tmp_path / "right").write_bytes(KEY)
    (tmp_path / "wrong").write_bytes(bytes(16))
    for keys, cause in (
        ([], f"key with id {KEY[::-1].hex()}"),
        (["--key", tmp_path / "wrong"], "is --key the right key"),
    ):
        result = subprocess.run(recording.watch_command(match.copy, *keys), capture_output=True, text=True, timeout=60)
        assert (result.returncode, cause in result.stderr) == (1, True), result.stderr
    assert_read(recording.read(match.copy, "--key", tmp_path / "right"), match.symbols)


@pytest.mark.parametrize("scheme", ["cenc", "cbcs"])
def test_rotating_keys_that_differ_between_renditions_are_chosen_by_id(scheme, match, tmp_path):
    firsts = {"SD1": (KEY[::-1], KEY), "SD2": (bytes(range(16, 32)), bytes(range(32, 48)))}
    given = ",".join(f"label={label}:key_id={each.hex()}:key={key.hex()}" for label, (each, key) in firsts.items())
    options = f"--enable_raw_key_encryption --keys {given} --iv {KEY[: 8 if scheme == 'cenc' else 16].hex()}"
    options += f" --protection_scheme {scheme} --clear_lead 0 --crypto_period_duration 4 --generate_static_live_mpd"
    for symbol, variant in enumerate("ab"):
        streams = [
            f"in={match.recording.as_served(dict.fromkeys(match.symbols, symbol), tmp_path / f'{at}.mp4', at)},"
            f"stream=video,drm_label={label},init_segment={at}.mp4,segment_template={at}-$Number$.m4s"
            for at, label in enumerate(firsts)
        ]
        (tmp_path / variant).mkdir()
        subprocess.run(
            shaka(*streams, *options.split(), "--mpd_output", "live.mpd"), cwd=tmp_path / variant, check=True
        )
    recording = Recording(tmp_path, min(match.symbols)).published(1)
    # For each period, Shaka Packager rotates the bytes of a raw key and of its id by one.
    lines = [":".join((each[at:] + each[:at]).hex() for each in pair) for at in range(4) for pair in firsts.values()]
    (keys := tmp_path / "keys").write_text("\n".join(lines[2:]))
    result = subprocess.run(
        recording.watch_command(match.copy, "--once", "--keys", keys), capture_output=True, text=True
    )
    assert f"key with id {lines[0][:32]}" in result.stderr or f"key with id {lines[1][:32]}" in result.stderr
    keys.write_text("\n".join(lines))
    assert_read(recording.read(match.copy, "--keys", keys), match.symbols)


def test_the_origin_may_be_a_web_server(match):
    with OriginServer(match.recording.origin) as server:
        assert_read(match.recording.read(match.copy, "--origin", server.url), match.symbols)
        command = match.recording.watch_command(match.copy, "--once", "--origin", f"{server.url}/elsewhere")
        result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, "elsewhere/match has no .originals.json" in result.stderr) == (1, True)


def test_reading_stops_when_the_event_is_created_again_as_its_numbers_then_mean_other_segments(match, tmp_path):
    shutil.copytree(match.recording.origin, tmp_path / "origin")
    origin, listing = Origin(str(tmp_path / "origin"), EVENT), tmp_path / "origin" / EVENT / originals.FILE
    programme = OriginProgramme(origin, origin.first_listing(None))
    listing.write_text(listing.read_text().replace('"now"', '"later"'))
    with pytest.raises(Unreadable, match="created again"):
        programme.refresh(at_once=True)
