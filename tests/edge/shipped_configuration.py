"""Writes deploy/edge/nginx.conf from the template. Run `python -m tests.edge.shipped_configuration`."""

from pathlib import Path

from tracer_service.edge import files
from tracer_service.edge.addresses import Server

FILE = files.DEPLOY / "edge/nginx.conf"


def text():
    # With no Host header of its own, somebody who edits the file has only one address to change.
    service = Server("http", "tracer:8080", host="", name="tracer", path="")
    return files.configuration(
        files.EdgeSettings(Path("/srv/origin"), "0.0.0.0", 8081, service, edge_token="", issuers=[]),
        Path("/var/lib/tracer-edge"),
        modules=["/usr/lib/nginx/modules/ngx_http_js_module.so"],
        is_root=False,
        name_servers="127.0.0.11",
        script_folders=["/etc/tracer-edge/", "/run/secrets/"],
        spare_folder="/dev/shm/tracer-edge",
        origin_folder="/srv/origin/",
    )


if __name__ == "__main__":
    FILE.write_text(text())
