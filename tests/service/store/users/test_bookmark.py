from hypothesis import given
from hypothesis import strategies as st

from tracer_service.service.store.users.bookmark import Bookmark

USERS = "abacabbcabca"
NOTICES = [{"id": str(place), "user": user} for place, user in enumerate(USERS)]


def one_round(bookmark, refused, batch, now, taken):
    """Send the notices as the sender would, to a destination that accepts all except `refused`."""
    fresh = list(range(len(NOTICES)))[bookmark.next : bookmark.next + batch]
    for retrying in (False, True):
        places = bookmark.due(now, batch) if retrying else bookmark.before([NOTICES[each] for each in fresh]) + fresh
        if offered := {place: NOTICES[place] for place in sorted(places)}:
            taken += [place for place, notice in offered.items() if notice["id"] not in refused]
            bookmark = bookmark.settled(offered, refused, "refused", now, longest_pause=1)
    return bookmark


@given(st.lists(st.sets(st.sampled_from([notice["id"] for notice in NOTICES]))), st.integers(1, 5))
def test_whatever_is_refused_and_when_each_users_notices_end_up_delivered_in_order(refusals, batch):
    bookmark, taken = Bookmark(0), []
    for now, refused in enumerate([*refusals, *[set()] * 2 * len(NOTICES)]):
        bookmark = one_round(bookmark, refused, batch, now, taken)
        assert set(range(bookmark.delivered)) <= set(taken)
        assert 0 <= bookmark.passed <= len(set(taken)) - bookmark.delivered
    assert (bookmark.delivered, bookmark.held) == (len(NOTICES), {})
    last_arrivals = list(dict.fromkeys(reversed(taken)))[::-1]
    for user in set(USERS):
        assert [each for each in last_arrivals if USERS[each] == user] == [
            place for place, owner in enumerate(USERS) if owner == user
        ]


def test_one_users_refusals_neither_hold_up_nor_repeat_the_notices_of_others():
    bookmark, taken = Bookmark(0), []
    for now in range(30):
        bookmark = one_round(bookmark, {each["id"] for each in NOTICES if each["user"] == "a"}, 1, now, taken)
    assert taken == [place for place, user in enumerate(USERS) if user != "a"]
    assert (list(bookmark.stuck), bookmark.delivered, bookmark.passed) == (["a"], 0, len(taken))
