"""A restore never makes a revoked token work again."""

from random import Random

import pytest

from tests.support.live import USERS


async def backup_of(live):
    return b"".join([chunk async for chunk in live.api.backup(live.event)])


@pytest.mark.parametrize("seed", range(6))
async def test_bans_and_reissues_since_the_backup_keep_their_tokens_revoked(live, seed):
    random, users = Random(seed), [f"{live.event}-{each}" for each in USERS]
    await live.create(users)
    given, revoked, banned = {}, set(), set()

    async def act(user):
        if user in banned:
            banned.remove(user)
            return await live.api.lift_ban(user)
        given[user] = (await live.api.token(live.event, user))["revocation_id"]
        revoked.add(given[user])
        if random.random() < 0.5:
            return await live.api.reissue(live.event, user)
        banned.add(user)
        await live.api.ban(user)

    for _ in range(3):
        await act(random.choice(users[2:]))
    backup = await backup_of(live)
    for _ in range(8):
        await act(random.choice(users[1:]))
    untouched = (await live.api.token(live.event, users[0]))["revocation_id"]
    await live.api.delete_event(live.event, force=True)
    await live.api.restore(backup, enrolled_since=0)

    listed = set(await live.api.revocations(live.event))
    assert revoked <= listed and untouched not in listed
    for user in banned:
        await live.api.lift_ban(user)
    assert listed.isdisjoint(each["revocation_id"] for each in await live.api.tokens(live.event, users))


async def test_a_ban_made_while_the_event_was_deleted_revokes_the_latest_token(live):
    await live.create([user := f"{live.event}-mallory"])
    backup = await backup_of(live)
    await live.api.reissue(live.event, user)
    latest = (await live.api.token(live.event, user))["revocation_id"]
    await live.api.delete_event(live.event, force=True)
    await live.api.ban(user)
    await live.api.restore(backup, enrolled_since=0)
    assert latest in await live.api.revocations(live.event)
    await live.api.lift_ban(user)
