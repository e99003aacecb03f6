"""Checking a deployment for settings that could lose detections or expose secrets."""

from dataclasses import dataclass, field

from tracer_service.protocol.bus import probes, topics
from tracer_service.protocol.bus.address import BrokerAddress
from tracer_service.protocol.bus.connection import BrokerUnavailable, connect_to_publish
from tracer_service.service.runtime.replica.config import Config, reveal
from tracer_service.service.store import keys
from tracer_service.service.store.catalogue import Catalogue
from tracer_service.service.store.connection import durability
from tracer_service.service.store.connection.database import Database
from tracer_service.service.store.errors import StoreRefused, StoreUnavailable

# The number of test messages to queue. It is above Mosquitto's default limit of 1,000, so that the default fails.
_PROBES = 1200
_SHORT_TOKEN = 16
_LOCAL = ("127.0.0.1", "::1", "localhost")
_INCOMING = {f"{topics.ROOT}/+/detections/#": probes.DETECTIONS, f"{topics.ROOT}/+/head": probes.HEAD}


@dataclass
class Diagnosis:
    problems: list[str] = field(default_factory=list)
    # Checks that could not be made, and findings that may be intentional.
    notes: list[str] = field(default_factory=list)


async def examine(config: Config) -> Diagnosis:
    """Check the settings, and also Redis and the broker if `config` has their addresses."""
    diagnosis = Diagnosis(_config_risks(config))
    if config.redis:
        await _examine_store(config, diagnosis)
    if config.mqtt:
        try:
            await _examine_queue(config.broker_address(), diagnosis)
            await _examine_acl(config.broker_address(), diagnosis)
        except BrokerUnavailable as error:
            diagnosis.problems.append(str(error))
    return diagnosis


def _config_risks(config: Config) -> list[str]:
    found = []
    if any(0 < len(reveal(token)) < _SHORT_TOKEN for token in (config.api_token, config.edge_token, config.read_token)):
        found.append(f"an API token is shorter than {_SHORT_TOKEN} characters, so it can be guessed; use a longer one")
    if config.redis and not (redis := config.redis_address()).tls and redis.hosts[0][0] not in _LOCAL:
        found.append("Redis is reached without TLS, so the secret code crosses the network in the clear")
    broker = config.broker_address() if config.mqtt else None
    if broker and not broker.username and not broker.cert_file and broker.host not in _LOCAL:
        found.append("the broker is reached without credentials, so anyone may be able to publish disconnects")
    return found


async def _examine_store(config: Config, diagnosis: Diagnosis) -> None:
    db = Database(config.redis_address(), config.wait_replicas)
    try:
        if await db.call("EXISTS", keys.META) and config.master_key:
            await Catalogue(db, bytes.fromhex(reveal(config.master_key))).check()
        risks, unseen = await durability.risks(db)
        diagnosis.problems += risks
        diagnosis.notes += unseen
    except (StoreUnavailable, StoreRefused) as error:
        diagnosis.problems.append(str(error))
    finally:
        await db.close()


async def _examine_queue(address: BrokerAddress, diagnosis: Diagnosis) -> None:
    kept = await probes.kept_while_away(address, _PROBES)
    if not kept:
        diagnosis.problems.append(
            f"the broker at {address} queued nothing for a disconnected client, or its ACL denies {topics.PROBES}/#"
        )
    elif kept < _PROBES:
        diagnosis.problems.append(
            f"the broker at {address} kept {kept:,} of {_PROBES:,} messages for an absent client, "
            "so an outage loses detections; in Mosquitto, raise max_queued_messages"
        )


async def _examine_acl(address: BrokerAddress, diagnosis: Diagnosis) -> None:
    for wanted, probe in _INCOMING.items():
        async with connect_to_publish(address) as connection:
            allowed = await probes.may_read(connection, *probe)
        if allowed is None:
            probed = f"{topics.ROOT}/{topics.PROBE_EVENT}/#"
            diagnosis.notes.append(f"cannot tell whether the service may read {wanted}; let it publish on {probed}")
        elif not allowed:
            diagnosis.problems.append(f"the broker's ACL does not let the service read {wanted}")
    denied = await probes.denied_notices(address)
    if denied is None:
        diagnosis.notes.append(
            "cannot tell whether this broker lets the service publish notices; see docs/operating/durability.md"
        )
    for kind in denied or ():
        # ACLs from older releases have no rule for reissues. That is harmless in a deployment that never reissues.
        findings = diagnosis.notes if kind == "reissue" else diagnosis.problems
        findings.append(f"the broker's ACL does not let the service publish on {topics.notice('+', kind)}")
