from tracer_service.service.store.users import rules
from tracer_service.service.store.users.rules import Standing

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


def shared(standing, now=0, enforce=False, reissues=0):
    return rules.suspect_of_sharing(standing, {"networks": 30}, reissues, now, enforce)


def test_a_shared_link_is_no_evidence_and_its_dismissal_is_no_pardon():
    suspect = shared(Standing("bob", 1)).standing
    assert (suspect.status, suspect.accused, suspect.finding) == ("suspected", False, None)
    assert shared(suspect) is None
    confirmed = rules.confirm(suspect, "")
    assert (confirmed.notice["cause"], confirmed.notice["feed"]) == ("sharing", None)
    assert rules.reinstate(confirmed.standing, "").action.kind == "restore"
    dismissed = rules.reinstate(suspect, "")
    assert (dismissed.standing.status, dismissed.standing.pardons, dismissed.action) == ("active", 0, None)
    for standing in (suspect, dismissed.standing):
        caught = rules.accuse(standing, FINDING, pardons=0, enforce=True)
        assert (caught.standing.status, caught.notice["cause"]) == ("disconnected", "evidence")


def test_a_dismissed_account_is_left_alone_for_an_hour_or_until_it_has_new_tokens():
    dismissed = rules.reinstate(shared(Standing("bob", 1)).standing, "", now=100).standing
    assert shared(dismissed, now=3699, enforce=True) is None
    assert shared(dismissed, now=3700).standing.suspected
    reissued = rules.reissue(dismissed, "").standing
    assert shared(reissued, now=101) is None
    assert shared(reissued, now=101, reissues=1).standing.suspected
