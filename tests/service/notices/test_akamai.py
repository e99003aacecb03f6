import pytest

from tests.support.receivers import AKAMAI, RevocationList
from tracer_service.service.notices.akamai import AkamaiRevocation
from tracer_service.service.notices.destination import NoticesRefused


def notices(kind, numbers):
    return [{"id": f"{kind} {number}", "type": kind, "revocation_id": f"{number:032x}"} for number in numbers]


async def test_a_whole_batch_fits_one_call_and_a_full_list_still_takes_reinstatements():
    with RevocationList(limit=5000).serving() as akamai:
        destination = AkamaiRevocation(akamai.url, 7, 1800, tuple(AKAMAI.values()))
        await destination.deliver(notices("disconnect", range(destination.batch)))
        assert (akamai.attempts, len(akamai.revoked)) == (1, 5000)
        with pytest.raises(NoticesRefused, match="answered 400") as refusal:
            await destination.deliver(notices("disconnect", [6000, 6001]) + notices("reinstatement", [0]))
        assert (len(akamai.revoked), refusal.value.ids) == (4999, {"disconnect 6000", "disconnect 6001"})
        await destination.deliver(
            [*notices("reinstatement", [1]), *notices("disconnect", [1, 0]), {"type": "creation"}]
        )
        assert len(akamai.revoked) == 5000
        await destination.close()


async def test_a_reissue_keeps_the_old_id_listed_and_is_offered_again_if_the_list_is_full():
    def reissue(kind, old):
        return [notices(kind, [old + 100])[0] | {"old_revocation_id": f"{old:032x}"}]

    with RevocationList(limit=3).serving() as akamai:
        destination = AkamaiRevocation(akamai.url, 7, 1800, tuple(AKAMAI.values()))
        dismissal = reissue("reinstatement", 2)
        await destination.deliver(
            notices("disconnect", [1]) + reissue("reinstatement", 1) + dismissal + reissue("reissue", 3)
        )
        assert akamai.revoked == {f"{number:032x}" for number in (1, 2, 3)}
        with pytest.raises(NoticesRefused) as refusal:
            await destination.deliver(reissue("reissue", 4))
        assert refusal.value.ids == {"reissue 104"}
        await destination.close()
