"""Running `tracer up` on free ports."""

import re

import psutil

from simulator.rig.edge import require_nginx
from simulator.rig.process import HOST, free_port, wait_for
from simulator.rig.replica import TRACER, environment
from tests.support.video import running


def up(folder, source, *options):
    require_nginx()
    ports = "--listen", f"{HOST}:{free_port()}", "--edge-listen", f"{HOST}:{free_port()}"
    command = [*TRACER, "up", "final", source, "--embedded", folder / "data", *ports, *options]
    return running(command, folder, "up", environment(mqtt_listen=f"{HOST}:{free_port()}"))


def printed(folder, name, label):
    found = re.search(rf"^{label}.*?(http\S+)\n", (folder / f"{name}.out").read_text(), re.MULTILINE)
    return found and found[1]


def all_gone(processes):
    def is_gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return wait_for(lambda: all(map(is_gone, processes)), "every part to end")
