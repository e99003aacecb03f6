from hypothesis import given
from hypothesis import strategies as st

from tracer_service.runtime.pipeline.bookmark import Bookmark

NOTICES = [{"id": str(place)} for place in range(12)]


@given(st.lists(st.sets(st.sampled_from([notice["id"] for notice in NOTICES]))), st.integers(1, 5))
def test_whatever_is_refused_and_when_every_notice_ends_up_delivered_in_order(refusals, batch):
    bookmark, taken = Bookmark(0), []
    for refused in [*refusals, *[set()] * 2 * len(NOTICES)]:
        fresh = dict(list(enumerate(NOTICES))[bookmark.next : bookmark.next + batch])
        if offered := bookmark.refused | fresh:
            taken += [place for place, notice in offered.items() if notice["id"] not in refused]
            bookmark.settle(offered, refused)
        assert set(range(bookmark.delivered)) <= set(taken)
    assert bookmark.delivered == len(NOTICES)
    assert list(dict.fromkeys(reversed(taken))) == list(reversed(range(len(NOTICES))))
