from tracer_service.store import standing
from tracer_service.store.standing import Standing

FINDING = {"feed": "tv", "segment": 9, "score": 21.0, "threshold": 20.0}


def test_a_finding_from_a_backlog_older_than_the_pardon_does_nothing():
    accused = standing.accuse(Standing("mallory", 3), FINDING, pardons=0, enforce=True).standing
    pardoned = standing.reinstate(accused, "").standing
    assert standing.accuse(pardoned, FINDING, pardons=0, enforce=True) is None
    assert standing.accuse(pardoned, FINDING, pardons=1, enforce=True).standing.disconnected


def test_undoing_a_manual_disconnect_starts_no_second_test():
    cut = standing.disconnect(Standing("bob", 1), "").standing
    assert standing.reinstate(cut, "").action.kind == "restore"
    also_accused = standing.accuse(cut, FINDING, pardons=0, enforce=True)
    assert also_accused.notice is None
    assert standing.reinstate(also_accused.standing, "").action.kind == "pardon"
