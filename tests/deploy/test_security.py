import asyncio

import pytest

from simulator.rig.broker import Mosquitto
from simulator.rig.process import HOST, free_port
from simulator.rig.replica import Replica, new_secrets
from simulator.rig.stores import RedisServer
from tests.support.certificates import certificate
from tests.support.live import Live, run_tracer
from tracer_service import BrokerUnavailable
from tracer_service.protocol.bus.address import BrokerAddress
from tracer_service.protocol.bus.connection import connect


async def test_tls_client_certificates_and_secrets_from_files(tmp_path):
    (server_cert, server_key), (cert, key) = certificate(tmp_path, "server"), certificate(tmp_path, "client")
    redis_port, mqtt_port = free_port(), free_port()
    redis_tls = [
        "--tls-port",
        redis_port,
        "--tls-cert-file",
        server_cert,
        "--tls-key-file",
        server_key,
        "--tls-ca-cert-file",
        cert,
    ]
    mqtt_tls = f"listener {mqtt_port} {HOST}\nrequire_certificate true\n"
    mqtt_tls += f"cafile {cert}\ncertfile {server_cert}\nkeyfile {server_key}"
    secrets = new_secrets() | {"redis_password": "p@ss/word", "mqtt_password": "tracer-password"}
    settings = {"redis": f"rediss://{HOST}:{redis_port}", "mqtt": f"mqtts://tracer@{HOST}:{mqtt_port}"}
    for peer in ("redis", "mqtt"):
        settings |= {f"{peer}_ca": server_cert, f"{peer}_cert": cert, f"{peer}_key": key}
    for name, value in secrets.items():
        (tmp_path / name).write_text(f"{value}\r\n")
        settings[f"{name}_file"] = tmp_path / name

    with (
        RedisServer(tmp_path / "redis", *redis_tls, "--requirepass", secrets["redis_password"]),
        Mosquitto(tmp_path / "broker", mqtt_tls) as broker,
        Replica(tmp_path / "replica", **settings) as replica,
    ):
        replica.until_ready().settings.update(secrets)
        async with Live.open(replica, broker.url()) as live, live.hearing("disconnects") as heard:
            await live.create()
            await live.restream("mallory")
            assert (await heard(1))[0]["user"] == "mallory"
        assert not any(value in replica.log.read_text() for value in secrets.values())

        strangers = run_tracer("doctor", **settings | {"redis_ca": cert, "mqtt_ca": cert})
        assert strangers.stdout.count("certificate verify failed") == 2, strangers.stdout
        wrong = {f"{peer}_password_file": tmp_path / "api_token" for peer in ("redis", "mqtt")}
        refused = run_tracer("doctor", **settings | wrong).stdout
        assert "refused the user name or password" in refused
        assert "Not authorized" in refused


async def test_the_shipped_acl_lets_each_user_publish_only_its_own_topics(tmp_path):
    subtopics = ["detections/tv", "head", "disconnects", "reinstatements", "suspects", "rejected", "created"]
    with Mosquitto(tmp_path) as broker:
        with pytest.raises(BrokerUnavailable, match="Not authorized; give a broker account"):
            async with connect(BrokerAddress(HOST, broker.port)):
                pass
        async with connect(BrokerAddress.parse(broker.url())) as watcher:
            await watcher.subscribe("tracer/#")
            for user in ("detector", "packager", "backend", "tracer"):
                async with connect(BrokerAddress.parse(broker.url(user))) as connection:
                    await connection.publish((f"tracer/v1/match/{each}", user.encode()) for each in subtopics)
            await watcher.publish([("tracer/end", b"")])
            heard = []
            while not heard or heard[-1].topic != "tracer/end":
                heard += await asyncio.wait_for(watcher.take(), 10)
    assert [(each.payload.decode(), each.topic.removeprefix("tracer/v1/match/")) for each in heard[:-1]] == [
        ("detector", "detections/tv"),
        ("packager", "head"),
        *(("tracer", each) for each in subtopics[2:]),
    ]
