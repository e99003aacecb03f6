"""An event with more than two variants, at the edge with and without a CDN."""

from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from simulator.rig.edge import Cdn, Edge
from tests.support.origins import OriginServer, media_playlist, segment_name, write
from tracer_service import ApiError
from tracer_service.origin.output import OutputFolder
from tracer_service.protocol.session_secret import session_secrets
from tracer_service.tracing.code.keyed import KeyedCode
from tracer_service.tracing.theory.biases import Dirichlet

SEGMENTS = range(150)


@pytest.fixture(scope="module", params=["folder", "server", "CDN", "CDN without the reply cache"])
def edge(request, service, tmp_path_factory):
    directory = tmp_path_factory.mktemp("variants")
    (root := directory / "live").mkdir()
    with ExitStack() as stack:
        origin = f"{stack.enter_context(OriginServer(directory)).url}/live/" if request.param == "server" else root
        cdn = Cdn(directory / "varnish") if "CDN" in request.param else None
        options = (
            [f"--cdn={cdn.url}", "--no-reply-cache" if "without" in request.param else "--reply-cache"] if cdn else []
        )
        running = stack.enter_context(Edge(directory / "edge", origin, service[0], *options))
        if cdn:
            stack.enter_context(cdn.pulling_from(running))
        yield SimpleNamespace(url=running.url, log=running.log, root=root)


def publish(folder, variants, segments=SEGMENTS):
    output = OutputFolder(folder)
    for segment in segments:
        output.add_marked(segment_name(segment), segment, *(b"%d" % each for each in range(variants)))
    write(folder, {"live.m3u8": media_playlist(segments)})


@pytest.mark.parametrize(("viewer", "variants"), [({"variants": each}, each) for each in (3, 8)], indirect=["viewer"])
async def test_each_viewer_gets_their_own_pattern_from_playlists_and_by_name(viewer, edge, variants):
    publish(viewer.folder, variants)
    for user in ("alice", "bob"):
        await viewer.sign_in(user)
        pattern = await viewer.pattern(SEGMENTS, user)
        assert set(pattern) == set(range(variants))
        # The third request is the first that the reply cache can answer.
        playlists = [await viewer.get("live.m3u8") for _ in range(4)]
        assert len({each.text for each in playlists}) == 1
        listed = [playlists[0].url.join(line) for line in playlists[0].text.splitlines() if not line.startswith("#")]
        assert [int((await viewer.http.get(each)).text) for each in listed] == pattern
        named = [await viewer.get(segment_name(at), follow_redirects=True) for at in SEGMENTS[:20] for _ in range(2)]
        assert [int(each.text) for each in named] == [each for each in pattern[:20] for _ in range(2)]
    assert "the reply cache failed" not in edge.log.read_text()


@pytest.mark.parametrize("viewer", [{"variants": 8}], indirect=True)
async def test_no_variant_can_be_fetched_by_its_own_name(viewer):
    publish(viewer.folder, 8, range(2))
    assert {(await viewer.get(f"{letter}/{segment_name(1)}")).status_code for letter in "abcdefgh"} == {403}


@pytest.mark.parametrize(("viewer", "variants"), [({"variants": each}, each) for each in (2, 4)], indirect=["viewer"])
async def test_a_rendition_may_be_in_a_folder_called_c(viewer, variants):
    publish(viewer.folder, variants, range(30))
    publish(viewer.folder / "c", variants, range(30))
    served = [int((await viewer.get(f"c/{segment_name(at)}", follow_redirects=True)).text) for at in range(30)]
    assert served == await viewer.pattern(range(30))


@pytest.mark.parametrize("options", [{"kind": "window"}, {"recipient": "another maker's key"}])
async def test_tokens_for_another_makers_edge_are_refused(live, options):
    await live.create(variants=3)
    with pytest.raises(ApiError, match="one bit for each segment"):
        await live.api.token(live.event, "alice", **options)


def test_version_2_of_the_session_secret_is_pinned():
    [secret] = session_secrets(KeyedCode(bytes(range(32)), 1000, Dirichlet(5)), [258])
    assert secret == bytes.fromhex(
        "020000000000000102"
        "90c9ecc0fc79dc85913fbc90c46d8af3a28f6aa228171858e25eaf7d3b601639"
        "1ef0f8444341f96359c49b9171998c9c2530d158814157e43fd75e5ae01fa4ab"
        "0205"
    )
