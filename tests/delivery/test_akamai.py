import httpx
import pytest

from tests.support.receivers import AKAMAI, RevocationList
from tracer_service.delivery.akamai import AkamaiRevocation
from tracer_service.delivery.destination import DeliveryFailed


def notices(kind, numbers):
    return [{"type": kind, "revocation_id": f"{number:032x}"} for number in numbers]


async def test_a_whole_batch_fits_one_call_and_a_full_list_still_takes_reinstatements():
    with RevocationList(limit=5000).serving() as akamai:
        async with httpx.AsyncClient() as client:
            destination = AkamaiRevocation(client, akamai.url, 7, 1800, tuple(AKAMAI.values()))
            await destination.deliver(notices("disconnect", range(destination.batch)))
            assert (akamai.attempts, len(akamai.revoked)) == (1, 5000)
            with pytest.raises(DeliveryFailed, match="answered 400"):
                await destination.deliver(notices("disconnect", [6000, 6001]) + notices("reinstatement", [0]))
            assert len(akamai.revoked) == 4999
            await destination.deliver(
                [*notices("reinstatement", [1]), *notices("disconnect", [1, 0]), {"type": "creation"}]
            )
            assert len(akamai.revoked) == 5000
