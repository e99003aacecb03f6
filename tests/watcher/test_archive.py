"""Reading a recording of video that only the origin's archive still has."""

import threading

import pytest

from simulator.video.recording import EVENT, Recording
from tests.support.origins import OriginServer
from tests.support.video import assert_read
from tracer_service.media.manifests import originals
from tracer_service.media.picture import reader
from tracer_service.origin.folders import Folder
from tracer_service.origin.follower import Follower
from tracer_service.origin.output import OutputFolder
from tracer_service.watcher.messages import Job
from tracer_service.watcher.origin import Origin
from tracer_service.watcher.originals import OriginProgramme
from tracer_service.watcher.reading import Reading

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def archived(match, tmp_path_factory):
    """The match at an origin that has deleted all but the last segment, outside its archive."""
    recording, sources = Recording(tmp_path_factory.mktemp("archived")), [*map(Folder, match.recording.variants)]
    event, first = recording.origin / EVENT, match.recording.first_segment
    Follower(sources, OutputFolder(event), ("now", 1), 3, first, once=True, archive_hours=1).look()
    whole = originals.read((event / originals.FILE).read_bytes())
    newest = whole._replace(renditions={name: rows[-1:] for name, rows in whole.renditions.items()})
    (event / originals.FILE).write_bytes(newest.encoded())
    for path in whole.files - newest.files:
        OutputFolder(event).remove(path)
    return recording


def test_tracer_watch_reads_it_from_a_web_server(match, archived):
    with OriginServer(archived.origin) as server:
        assert_read(archived.read(match.copy, "--origin", server.url), match.symbols)


def test_a_long_programme_is_searched_by_some_of_its_key_frames(match, archived, monkeypatch):
    monkeypatch.setattr(reader, "_LONG_PROGRAMME", 10)
    origin, found = Origin(str(archived.origin), EVENT), []
    programme = OriginProgramme(origin, origin.first_listing(None))
    Reading(programme, Job(match.copy.as_uri(), {}, True), found.extend).to_the_end(lambda _: None, threading.Event())
    assert_read(found, match.symbols)
    assert 0 < len(programme.with_archive().key_frame_notes) <= len(match.symbols) / 3
