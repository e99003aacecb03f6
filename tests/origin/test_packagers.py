"""A stock packager's output goes through `tracer origin --once` and `tracer edge`, and stock ffmpeg plays it."""

import re
import shutil
import subprocess

import httpx
import pytest

from simulator.rig.edge import Edge
from tests.support.packagers import DASH, FRAMES, HLS, SECONDS, ffmpeg, package, shaka, watch
from tests.support.scripted import encrypted

SEGMENTS = 24
ONE, BOTH = "-map [low] ENCODE", "-map [low] -map [high] -map 1:a ENCODE -b:v:0 50k -b:v:1 200k"
VOD = f"{HLS} -hls_playlist_type vod"
LADDER = "-master_pl_name master.m3u8 -var_stream_map v:0,agroup:en\tv:1,agroup:en\ta:0,agroup:en"
WITH_SOUND = f"{DASH}\tid=1,streams=a"
BY_TIME = "-media_seg_name ch1-video=$Bandwidth$($RepresentationID$)-$Time$.m4s"
FFMPEG = {
    "ts": (f"-map [low] -map 1:a ENCODE {VOD} live.m3u8", ["live.m3u8"]),
    "ts ladder in folders 0, 1 and 2": (
        f"{BOTH} {VOD} {LADDER} %v/live.m3u8",
        ["0/live.m3u8", "1/live.m3u8", "master.m3u8"],
    ),
    "fmp4": (f"{BOTH} {VOD} -hls_segment_type fmp4 {LADDER} live%v.m3u8", ["live1.m3u8", "master.m3u8"]),
    "aes-128 under two keys": (f"{ONE} {VOD} -hls_enc 1 -hls_enc_key sixteen-bytes-$VARIANT! live.m3u8", ["live.m3u8"]),
    "ts byte ranges": (f"{ONE} {VOD} -hls_flags single_file live.m3u8", ["live.m3u8"]),
    "fmp4 byte ranges": (f"{ONE} {VOD} -hls_segment_type fmp4 -hls_flags single_file live.m3u8", ["live.m3u8"]),
    "epoch numbers": (f"{ONE} {VOD} -start_number 900005988 live.m3u8", ["live.m3u8"]),
    "dash and hls on the same files": (f"{BOTH} {WITH_SOUND} -hls_playlist 1 live.mpd", ["live.mpd", "media_1.m3u8"]),
    "dash by time": (f"{BOTH} {WITH_SOUND} {BY_TIME} live.mpd", ["live.mpd"]),
    "dash with no timeline": (f"{ONE} {DASH} -use_timeline 0 live.mpd", ["live.mpd"]),
    "hls from 7 beside dash from 1": (
        f"{ONE} {VOD} -start_number 7 live.m3u8 -map [high] ENCODE {DASH} live.mpd",
        ["live.m3u8", "live.mpd"],
    ),
}


@pytest.fixture(scope="module")
def edge(service, tmp_path_factory):
    directory = tmp_path_factory.mktemp("edge")
    with Edge(directory / "nginx", directory / "origin", service[0]) as running:
        running.origin = directory / "origin"
        yield running


@pytest.fixture
async def publish(live, edge, tmp_path):
    await live.create(segment_seconds=SECONDS)
    return lambda: live.cli("origin", live.event, tmp_path / "a", tmp_path / "b", "--out", edge.origin, "--once")


async def address(live, edge, user):
    return f"{edge.url}/{(await live.api.token(live.event, user))['token']}/{live.event}"


async def check_viewers(live, edge, result, manifests, segments=SEGMENTS):
    assert (result.returncode, "warning" in result.stderr) == (0, False), result.stderr
    for user in ("alice", "bob"):
        expected = [
            each for each in enumerate(await live.api.pattern(live.event, user, 0, segments)) for _ in range(FRAMES)
        ]
        for manifest in manifests:
            assert watch(f"{await address(live, edge, user)}/{manifest}") == expected, manifest
    variants = list((edge.origin / live.event).rglob("b/*"))
    assert len(variants) >= segments
    assert all(b.stat().st_size == (b.parents[1] / "a" / b.name).stat().st_size for b in variants)
    assert (await live.api.event(live.event))["head"] == segments - 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", FFMPEG)
async def test_ffmpeg(live, edge, publish, tmp_path, kind):
    output, manifests = FFMPEG[kind]
    package(tmp_path, output, SEGMENTS)
    await check_viewers(live, edge, publish(), manifests)


@pytest.mark.slow
@pytest.mark.parametrize("template", ["$Number$", "$Time$"])
async def test_shaka_packager_with_audio_subtitles_and_trick_play(live, edge, publish, tmp_path, template):
    (tmp_path / "en.vtt").write_text("WEBVTT\n\n00:00.100 --> 00:11.000\nGoal!\n")
    for variant in "ab":
        subprocess.run(ffmpeg(variant, f"-map [low] -map 1:a ENCODE {variant}.mp4", SEGMENTS), cwd=tmp_path, check=True)
        streams = [
            f"in=../{variant}.mp4,stream=video,init_segment=v/i.mp4,segment_template=v/{template}.m4s,"
            "playlist_name=v.m3u8,iframe_playlist_name=frames.m3u8",
            f"in=../{variant}.mp4,stream=audio,init_segment=s/i.mp4,segment_template=s/{template}.m4s",
            f"in=../en.vtt,stream=text,segment_template=t/{template}.vtt,playlist_name=t.m3u8",
        ]
        outputs = [
            "--mpd_output",
            "live.mpd",
            "--generate_static_live_mpd",
            "--hls_master_playlist_output",
            "master.m3u8",
        ]
        (tmp_path / variant).mkdir()
        subprocess.run(shaka(*streams, *outputs), cwd=tmp_path / variant, check=True)
    await check_viewers(live, edge, publish(), ["v.m3u8"])
    base = await address(live, edge, "alice")
    assert "I-FRAME" not in httpx.get(f"{base}/master.m3u8").raise_for_status().text
    subtitles = httpx.get(f"{base}/{re.search(r't/.*vtt', httpx.get(f'{base}/t.m3u8').text)[0]}")
    assert ("Goal!" in subtitles.text, subtitles.headers["content-type"]) == (True, "text/vtt")
    assert httpx.get(f"{base}/live.mpd").text.count("<SegmentTimeline>") == 3


def as_low_latency(folder, independent=True):
    """Half-second fragments become the parts of two-second segments, the last of them unfinished."""
    lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:2", "#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK=1.5"]
    lines += ["#EXT-X-PART-INF:PART-TARGET=0.5", '#EXT-X-MAP:URI="init.mp4"']
    for part in range(SEGMENTS - 2):
        whole, content = folder / f"whole{part // 4}.m4s", (folder / f"live{part}.m4s").read_bytes()
        with whole.open("ab") as file:
            span = f"{len(content)}@{file.tell()}"
            file.write(content)
        lines.append(
            f'#EXT-X-PART:DURATION=0.5,URI="{whole.name}",BYTERANGE="{span}"' + ",INDEPENDENT=YES" * independent
        )
        lines += ["#EXTINF:2.0,", whole.name] * (part % 4 == 3)
    (folder / "live.m3u8").write_text("\n".join([*lines, '#EXT-X-PRELOAD-HINT:TYPE=PART,URI="next.m4s"', ""]))


async def test_low_latency_parts_are_segments_of_the_code_if_the_event_says_so(live, edge, publish, tmp_path):
    package(tmp_path, f"{ONE} {VOD} -hls_segment_type fmp4 live.m3u8", SEGMENTS)
    for variant in "ab":
        as_low_latency(tmp_path / variant)
    result = publish()
    with (edge.origin / live.event / "live.m3u8").open("a") as playlist:
        playlist.write("#EXT-X-ENDLIST\n")
    await check_viewers(live, edge, result, ["live.m3u8"], SEGMENTS - 2)


@pytest.mark.slow
async def test_otherwise_parts_share_their_segments_variant(live, edge, tmp_path):
    await live.create(segment_seconds=2)
    package(tmp_path, f"{ONE} {VOD} -hls_segment_type fmp4 live.m3u8", SEGMENTS)
    for variant in "ab":
        as_low_latency(tmp_path / variant, independent=False)
    assert (
        live.cli("origin", live.event, tmp_path / "a", tmp_path / "b", "--out", edge.origin, "--once").returncode == 0
    )
    for user in ("alice", "bob", "carol"):
        base, pattern = await address(live, edge, user), await live.api.pattern(live.event, user, 0, 6)
        playlist = httpx.get(f"{base}/live.m3u8").text
        assert "PRELOAD" not in playlist and "CAN-BLOCK" not in playlist
        for names, moments in ((r'PART:.*URI="(.*?)"', range(8, 22)), (r"(?m)^(whole.*)", range(20))):
            files = ["init.mp4", *re.findall(names, playlist)]
            (tmp_path / "copy.mp4").write_bytes(b"".join(httpx.get(f"{base}/{name}").content for name in files))
            assert watch(tmp_path / "copy.mp4")[::FRAMES] == [(moment, pattern[moment // 4]) for moment in moments]


async def test_an_encrypted_init_segment(live, edge, publish, tmp_path):
    package(tmp_path, f"{ONE} {VOD} -hls_segment_type fmp4 live.m3u8", 8)
    for file in [*tmp_path.glob("?/*.m4s"), *tmp_path.glob("?/init.mp4")]:
        file.write_bytes(encrypted(file.read_bytes(), bytes(range(16))))
        file.with_name("k.key").write_bytes(bytes(range(16)))
    rewrite("#EXT-X-MAP", f'#EXT-X-KEY:METHOD=AES-128,URI="k.key",IV=0x{"0" * 32}\n#EXT-X-MAP')(tmp_path)
    await check_viewers(live, edge, publish(), ["live.m3u8"], 8)


async def test_a_lost_variant_is_served_unmarked_with_a_warning(live, edge, publish, tmp_path):
    package(tmp_path, f"{ONE} {VOD} live.m3u8", SEGMENTS)
    (tmp_path / "b/live3.ts").unlink()
    (tmp_path / "a/live9.ts").unlink()
    result, pattern = publish(), await live.api.pattern(live.event, "alice", 0, SEGMENTS)
    assert result.returncode == 0
    assert re.findall(r"segment (\d+): unmarked.* variant (.) is missing", result.stderr) == [("3", "B"), ("9", "A")]
    pattern[3], pattern[9] = 0, 1
    assert watch(f"{await address(live, edge, 'alice')}/live.m3u8")[::FRAMES] == list(enumerate(pattern))


def rewrite(old, new):
    def change(directory):
        for playlist in directory.glob("*/live.m3u8"):
            playlist.write_text(playlist.read_text().replace(old, new))

    return change


def again(output, variants="b"):
    def change(directory):
        for variant in variants:
            shutil.rmtree(directory / variant)
        package(directory, output, 8, variants)

    return change


def with_other_decoder_settings_in_b(directory):
    for variant, level in (("a", 30), ("b", 31)):
        again(f"{ONE} -level {level} {VOD} -hls_segment_type fmp4 live.m3u8", variant)(directory)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (again(f"{ONE} {VOD} -hls_time 1 live.m3u8"), "A's lasts 0.5 s and B's 1 s"),
        (again(f"{ONE} {VOD} -start_number 1 live.m3u8"), "A's starts at 1.9 s and B's at 1.4 s"),
        (again(f"{ONE} {VOD} -start_number 100 live.m3u8"), "A live.m3u8 has 0 to 7, B live.m3u8 has 100 to 107"),
        (again(f"{ONE} {VOD} other.m3u8"), "no segment of live.m3u8 is marked"),
        (again(f"{ONE} {VOD} -hls_time 2 live.m3u8", "ab"), "segments of 2 s, but the event's last 0.5 s"),
        (again(f"{ONE} {DASH} -single_file 1 live.mpd", "ab"), "only a SegmentTemplate"),
        (with_other_decoder_settings_in_b, "init segments differ"),
        (lambda at: shutil.copytree(at / "a", at / "b", dirs_exist_ok=True), "they are identical"),
        (rewrite("\nlive", "\nhttps://cdn.example/live"), "would bypass the edge"),
        (rewrite("\nlive", "\n../../live"), "outside its folder"),
        (rewrite("#EXTM3U", '#EXTM3U\n#EXT-X-KEY:METHOD=AES-128,URI="https://k.example/7"'), "save it as 7 beside"),
        (rewrite("#EXTM3U", "hello"), "does not start with #EXTM3U"),
        (lambda at: [each.unlink() for each in at.glob("*/live.m3u8")], "lists any video"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_what_cannot_be_traced_gets_an_error_that_names_the_cause(publish, tmp_path, change, cause):
    package(tmp_path, f"{ONE} {VOD} live.m3u8", 8)
    change(tmp_path)
    result = publish()
    assert (result.returncode, cause in result.stderr.splitlines()[-1]) == (1, True), result.stderr
