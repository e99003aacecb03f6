"""Warnings about settings that are accepted but are probably mistakes."""

import difflib
import os
import re
from collections.abc import Iterator

from tracer_service.service.runtime.replica.config import Config, reveal, variable

_CLI_VARIABLES = ("TRACER_SRT_PASSPHRASE", "TRACER_URL", "TRACER_SOURCE_MASTER_KEY")
# Matches the variables that Kubernetes sets for a Service whose name starts with "tracer".
_SERVICE_LINK = re.compile(r"\w+_(SERVICE_(HOST|PORT\w*)=|PORT_\d+_\w+=|PORT=(tcp|udp|sctp)://)")


def unknown_variables() -> Iterator[str]:
    known = [variable(name) + ending for name in Config.model_fields for ending in ("", "_FILE")]
    for name, value in sorted(os.environ.items()):
        ours = name.upper().startswith("TRACER_") and not _SERVICE_LINK.match(f"{name}={value}")
        if ours and name.upper() not in (*known, *_CLI_VARIABLES):
            near = difflib.get_close_matches(name.upper(), known, 1, 0.8)
            yield f"{name} is not a setting" + (f"; did you mean {near[0]}?" if near else "")


def doubtful_values(config: Config) -> Iterator[str]:
    if config.webhook_secret and not reveal(config.webhook_secret).startswith("whsec_"):
        yield (
            "TRACER_WEBHOOK_SECRET does not start with whsec_, so Standard Webhooks libraries will reject every "
            "signature; make one with: echo whsec_$(openssl rand -base64 32)"
        )
