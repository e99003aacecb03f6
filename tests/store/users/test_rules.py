from tracer_service.store.users import rules
from tracer_service.store.users.rules import Standing

FINDING = {"feed": "tv", "segment": 9, "score": 21.0, "threshold": 20.0}


def test_a_finding_from_a_backlog_older_than_the_pardon_does_nothing():
    accused = rules.accuse(Standing("mallory", 3), FINDING, pardons=0, enforce=True).standing
    pardoned = rules.reinstate(accused, "").standing
    assert rules.accuse(pardoned, FINDING, pardons=0, enforce=True) is None
    assert rules.accuse(pardoned, FINDING, pardons=1, enforce=True).standing.disconnected


def test_undoing_a_manual_disconnect_starts_no_second_test():
    cut = rules.disconnect(Standing("bob", 1), "").standing
    assert rules.reinstate(cut, "").action.kind == "restore"
    also_accused = rules.accuse(cut, FINDING, pardons=0, enforce=True)
    assert also_accused.notice is None
    assert rules.reinstate(also_accused.standing, "").action.kind == "pardon"
