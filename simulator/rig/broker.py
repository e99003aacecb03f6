"""Mosquitto, with the configuration, ACL and users from deploy/."""

import getpass
import signal
import subprocess
from pathlib import Path

from simulator.rig.process import DEPLOY, HOST, Process, adapted, free_port, program

USERS = ("tracer", "detector", "packager", "backend")
# A broker account with the rights of the detector, the packager and the back end together.
SIMULATOR = "simulator"
ACL = (DEPLOY / "mosquitto/acl").read_text()


class Mosquitto(Process):
    def __init__(self, directory: Path, extra: str = "", acl: str = ACL) -> None:
        port = free_port()
        super().__init__([program("mosquitto"), "-c", "mosquitto.conf"], directory, port)
        directory.mkdir(parents=True, exist_ok=True)
        paths = {
            "1883 0.0.0.0": f"{port} {HOST}",
            "/mosquitto/secrets/": "./",
            "/mosquitto/config/": "./",
            "/mosquitto/data/": "./",
        }
        config = f"user {getpass.getuser()}\n{adapted('mosquitto/mosquitto.conf', paths)}\n{extra}\n"
        (directory / "mosquitto.conf").write_text(config)
        self._write_acl(acl)
        (directory / "passwords").write_text("".join(f"{user}:{user}-password\n" for user in (*USERS, SIMULATOR)))
        subprocess.run([program("mosquitto_passwd"), "-U", "passwords"], cwd=directory, check=True, capture_output=True)

    def url(self, user: str = SIMULATOR) -> str:
        return f"mqtt://{user}:{user}-password@{HOST}:{self.port}"

    def reload(self, acl: str) -> None:
        self._write_acl(acl)
        self.child.send_signal(signal.SIGHUP)

    def _write_acl(self, acl: str) -> None:
        (self.directory / "acl").write_text(f"{acl}\nuser {SIMULATOR}\ntopic tracer/#\n")
