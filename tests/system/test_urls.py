import pytest
from hypothesis import given
from hypothesis import strategies as st

from tracer_service.protocol.bus.address import BrokerAddress
from tracer_service.service.store.connection.address import RedisAddress


@given(st.text("ab57[]#/:@?!é ", min_size=1))
def test_a_password_is_read_whole_whatever_signs_it_holds(password):
    redis = RedisAddress.parse(f"redis://app:{password}@[::1]:7000/2")
    broker = BrokerAddress.parse(f"mqtt://app:{password}@broker")
    assert (redis.hosts, redis.database, redis.username, redis.password) == ((("::1", 7000),), 2, "app", password)
    assert (broker.host, broker.username, broker.password) == ("broker", "app", password)


def test_percent_encoding_is_undone():
    assert RedisAddress.parse("redis://:p%40ss%25@host").password == "p@ss%"


@pytest.mark.parametrize("url", ["redis://app:ab[S3cret]cd", "redis://app:57#S3cret", "app:S3cret@host"])
def test_an_address_that_lacks_a_part_is_refused_without_its_password(url):
    with pytest.raises(ValueError, match="the Redis address") as refused:
        RedisAddress.parse(url)
    assert "S3cret" not in str(refused.value)
