"""nginx.conf, as it comes from the template."""

import subprocess

import pytest

from simulator.rig.edge import require_nginx
from tests.edge import shipped_configuration
from tracer_service.edge import files
from tracer_service.edge.addresses import Server
from tracer_service.errors import UserError

SERVICE = Server.parse("http://127.0.0.1:1", "the service's address")


def test_the_shipped_configuration_is_current():
    advice = "run `python -m tests.edge.shipped_configuration`"
    assert shipped_configuration.FILE.read_text() == shipped_configuration.text(), advice


def test_a_users_text_is_neither_a_template_nor_a_directive(tmp_path):
    odd = '{{ 7 * 7 }} {% if %} "; } #'
    settings = files.EdgeSettings(tmp_path / odd, "127.0.0.1", 1, SERVICE, "token", [], unmarked=odd)
    written = files.write(settings, tmp_path / odd / "edge")
    escaped = odd.replace('"', r"\"")
    assert f'"~{escaped}" 1;' in written.read_text() and f'alias "{tmp_path}/{escaped}/";' in written.read_text()
    written.write_text(written.read_text().replace("listen 127.0.0.1:1;", f"listen unix:{tmp_path}/s;"))
    checked = subprocess.run([require_nginx(), "-t", "-e", "stderr", "-c", written], capture_output=True, text=True)
    assert "syntax is ok" in checked.stderr


@pytest.mark.parametrize("address", ["http://127.0.0.1:port", "http://127.0.0.1:99999", "http://two..dots"])
def test_a_malformed_address_is_the_users_error(address):
    with pytest.raises(UserError, match="--origin has a malformed host or port"):
        Server.parse(address, "--origin")
