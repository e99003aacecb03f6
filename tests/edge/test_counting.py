"""The parts of an edge's reporter that need no service."""

import json
import socket

from simulator.rig.process import wait_for
from tracer_service.edge import networks
from tracer_service.edge.networks import NetworkCounter
from tracer_service.edge.reporter import list_state
from tracer_service.edge.request_log import HOST, RequestLog


def counts(counter, now):
    return {account: len(ages) for account, ages in counter.report(now).items()}


def counted(*addresses, key=b"key"):
    counter = NetworkCounter(key)
    for address in addresses:
        counter.add(b"a", address.encode(), 0)
    return counter


def test_a_network_is_a_24_or_a_48_and_an_account_with_one_is_not_reported():
    assert counts(counted("192.0.2.1", "192.0.2.200", "::ffff:192.0.2.7"), 1) == {}
    assert counts(counted("2001:db8::1", "2001:db8:0:ffff::2"), 1) == {}
    assert counts(counted("192.0.2.1", "192.0.3.1", "2001:db8::1", "2001:db8:1::1", "2001:db8:1:2::"), 1) == {"a": 4}


def test_edges_with_one_key_agree_on_the_hashes_and_others_do_not():
    one, same, other = (counted("192.0.2.1", "192.0.3.1", key=key) for key in (b"key", b"key", b"other"))
    assert (one.key_id, one.report(1)) == (same.key_id, report := same.report(1))
    assert other.key_id != one.key_id
    assert not other.report(1)["a"].keys() & report["a"].keys()


def test_an_account_is_reported_when_it_grows_and_at_intervals_until_its_networks_are_a_minute_old():
    counter = counted("192.0.2.1", "192.0.3.1")
    assert [counts(counter, now) for now in (1, 3, 16)] == [{"a": 2}, {}, {"a": 2}]
    counter.add(b"a", b"192.0.4.1", 20)
    assert sorted(counter.report(21)["a"].values()) == [1, 21, 21]
    assert counts(counter, 60) == {}
    counter.want(["a"])
    assert [counts(counter, now) for now in (61, 80)] == [{"a": 1}, {}]


def test_memory_is_bounded_and_a_shared_link_is_still_counted_among_too_many_viewers(monkeypatch):
    monkeypatch.setattr(networks, "MOST_SINGLE", 150)
    monkeypatch.setattr(networks, "MOST_MULTI", 10)
    counter = NetworkCounter(b"key")
    for each in range(2000):
        counter.add(b"link", b"10.%d.%d.1" % divmod(each, 256), 0)
        counter.add(b"home %d" % each, b"192.0.2.1", 0)
        for address in (b"192.0.2.1", b"192.0.3.1"):
            counter.add(b"phone %d" % each, address, 0)
    assert counter.sees_one_network()
    counter.want(f"home {each}" for each in range(1800))
    found = counts(counter, 1)
    assert (len(found), counter.dropped) == (10, 1991)
    assert 250 < found["link"] <= networks.MOST_NETWORKS


def test_a_line_without_the_secret_tag_is_not_counted():
    log = RequestLog(0, "secret")
    with log.socket, socket.socket(type=socket.SOCK_DGRAM) as sender:
        for line in (b"<190>Dec 24 20:00:00 nginx: forged 192.0.2.1", b"<190>Dec 24 20:00:00 secret: a 192.0.2.1"):
            sender.sendto(line, (HOST, log.address.port))
        assert wait_for(lambda: list(log.waiting(10)), "the line") == [(b"a", b"192.0.2.1")]
        assert log.lost() == 0
        log.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        for _ in range(50):
            sender.sendto(line, (HOST, log.address.port))
        wait_for(log.lost, "the count of lost lines")


def test_a_list_is_stale_only_while_viewers_are_served_without_a_refresh(tmp_path):
    def state(last_served, now, **status):
        (tmp_path / "status").write_text(json.dumps(status))
        return tuple(list_state([tmp_path / "spare", tmp_path / "status"], 1000, last_served, now).values())

    assert state(1001, 1500, answered=True, confirmed=1_001_000) == (499, False)
    assert state(1005, 1005, answered=False, confirmed=1_001_000) == (4, False)
    assert state(1020, 1021, answered=False, confirmed=1_001_000) == (20, True)
    assert state(1020, 1500, answered=False, confirmed=1_001_000) == (499, False)
    assert state(1100, 1101, answered=True, confirmed=1_001_000) == (100, True)
    assert state(1020, 1021) == (None, True)
