"""What can go wrong. Each fault strikes a running deployment, and leaves every process running again."""

import json
import re
import subprocess
import time
from contextlib import suppress

from simulator.rig.broker import ACL
from simulator.rig.process import HOST, program, wait_for
from tracer_service.protocol.bus import probes
from tracer_service.protocol.bus.connection import KEEPALIVE
from tracer_service.service.store.replicas.leases import LEASE_SECONDS


def keys(running, pattern):
    return [(server, key) for server in running.stores if server.is_primary for key in server.client.keys(pattern)]


def kill_replica(running, chance, match):
    replica = chance.choice(running.replicas)
    replica.kill()
    replica.start()


def stop_replica(running, chance, match):
    replica = chance.choice(running.replicas)
    assert replica.stop() == 0
    replica.start()


def kill_all_mid_snapshot(running, chance, match):
    """Redis is frozen while a snapshot is half written, so that the kill is sure to land inside it."""
    known = {key for _, key in keys(running, "tracer:*:snapshot:*")}
    while True:
        server, draft = wait_for(
            lambda: next((pair for pair in keys(running, "tracer:*:snapshot:*") if pair[1] not in known), None),
            "a snapshot to begin",
            seconds=120,
            pause=0.001,
        )
        with server.paused():
            for replica in running.replicas:
                replica.kill()
        interrupted = server.client.exists(draft)
        for replica in running.replicas:
            replica.start()
        if interrupted:
            return


def damage_snapshots(running, chance, match):
    wait_for(lambda: keys(running, "tracer:*:snapshot"), "a snapshot", seconds=120)
    for replica in running.replicas:
        replica.kill()
    for server, key in keys(running, "tracer:*:snapshot"):
        size = server.client.hstrlen(key, "0")
        chunk, value = chance.choice([("0", chance.randbytes(size)), ("0", b"short"), ("manifest", b"{")])
        server.client.hset(key, chunk, value)
    for replica in running.replicas:
        replica.start()


def pause_replica_past_its_lease(running, chance, match):
    with chance.choice(running.replicas).paused():
        time.sleep(LEASE_SECONDS + 1.5)


def kill_redis(running, chance, match):
    server = chance.choice(running.stores)
    server.kill()
    time.sleep(chance.uniform(0, 1))
    server.start()


def stall_redis(running, chance, match):
    with chance.choice(running.stores).paused():
        time.sleep(chance.uniform(6.5, 7.5))


def fill_redis(running, chance, match):
    server = running.store
    server.call("CONFIG", "SET", "maxmemory", 1)
    try:
        wait_for(lambda: all(replica.status("/readyz") == 503 for replica in running.replicas), "unreadiness")
        time.sleep(chance.uniform(0.5, 2))
    finally:
        server.call("CONFIG", "SET", "maxmemory", 0)


def make_redis_read_only(running, chance, match):
    """What a demoted primary does: READONLY for every write, and its scripts forgotten."""
    server = running.store
    server.call("SCRIPT", "FLUSH")
    # It follows itself, so it never synchronises and keeps its data.
    server.call("REPLICAOF", HOST, server.port)
    time.sleep(chance.uniform(1, 2))
    server.call("REPLICAOF", "NO", "ONE")


def fail_over(running, chance, match):
    group = running.pair
    wait_for(group.settled, "the replica to catch up")
    old = group.primary
    old.kill()
    wait_for(lambda: group.primary is not old, "Sentinel to promote the replica")
    old.start()
    wait_for(group.settled, "the old primary to follow the new")


def move_the_address(running, chance, match):
    """Pooled connections stay open to the old primary, which is now a replica."""
    running.pair.switch()
    time.sleep(1)
    wait_for(lambda: all(replica.status("/readyz") == 200 for replica in running.replicas), "recovery", seconds=9)


def fail_over_to_a_replica_that_was_cut_off(running, chance, match):
    """The node that holds the standings takes writes that its replica never gets, and then dies."""
    [(primary, key)] = keys(running, "tracer:*:notices")
    [replica] = [each for each in running.stores if each.call("INFO").get("master_port") == primary.port]
    notices = primary.client.llen(key)
    replica.kill()
    # Tracing stops at once if the feeds are on this node too, and then no disconnect comes.
    with suppress(TimeoutError):
        wait_for(lambda: primary.client.llen(key) > notices, "a disconnect", seconds=5)
    # Long enough for WAIT to give up, and for the write to be tried again.
    time.sleep(3)
    primary.kill()
    replica.start().call("CLUSTER", "FAILOVER", "TAKEOVER")
    wait_for(lambda: replica.is_primary, "the promotion")
    primary.start().until_in_step()


def deny_disconnects(running, chance, match):
    running.broker.reload(re.sub(r"topic write .*/disconnects\n", "", ACL))
    time.sleep(chance.uniform(4, 6))
    running.broker.reload(ACL)


def restart_broker(running, chance, match):
    running.broker.stop()
    time.sleep(chance.uniform(0, 1))
    running.broker.start()
    # Mosquitto drops what comes for a restored session if it is reloaded before that client is back.
    wait_for(lambda: all(replica.status("/readyz") == 200 for replica in running.replicas), "the service to be back")


def freeze_broker(running, chance, match):
    with running.broker.paused():
        time.sleep(chance.choice([2, 12]))


def pause_replica_in_a_flood(running, chance, match):
    """The broker hangs up on the silent replica, and has more queued for its return than may be in flight."""
    [replica] = running.replicas
    connections = replica.log.read_text().count("taking detections")
    topic, payload = probes.HEAD
    flood = [program("mosquitto_pub"), "-L", f"{match.broker}/{topic}", "-m", payload, "--repeat", "300"]
    with replica.paused():
        subprocess.run(flood, check=True, timeout=30)
        time.sleep(1.5 * KEEPALIVE + 2)
    wait_for(lambda: replica.log.read_text().count("taking detections") > connections, "ingest to be back", seconds=30)


def retain_a_detection(running, chance, match):
    """The broker hands a retained message over again at each new subscription."""
    feed, detections = next(step for step in match.sent if step[0] != "head")
    payload = json.dumps({"segment": detections[0].segment, "symbol": detections[0].symbol})
    command = [program("mosquitto_pub"), "-L", f"{running.broker.url()}/tracer/v1/{match.event}/detections/{feed}"]
    subprocess.run([*command, "-q", "1", "-r", "-m", payload], check=True)
    restart_broker(running, chance, match)


ANYWHERE = [
    kill_replica,
    stop_replica,
    kill_all_mid_snapshot,
    damage_snapshots,
    pause_replica_past_its_lease,
    restart_broker,
    freeze_broker,
    retain_a_detection,
    deny_disconnects,
]
BY_TOPOLOGY = {
    "embedded": [pause_replica_in_a_flood, pause_replica_past_its_lease],
    "standalone": [*ANYWHERE, kill_redis, stall_redis, fill_redis, make_redis_read_only],
    "sentinel": [*ANYWHERE, fail_over, fill_redis],
    "cluster": [*ANYWHERE, kill_redis, stall_redis],
    "managed": [*ANYWHERE, *[move_the_address] * 3],
    "replicated-cluster": [*ANYWHERE, *[fail_over_to_a_replica_that_was_cut_off] * 3],
}
