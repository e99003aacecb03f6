"""The broker's address and credentials."""

import ssl
from dataclasses import dataclass, field

from tracer_service.errors import UserError
from tracer_service.system import urls

# The user name by which the embedded broker recognises the service.
EMBEDDED_USER = "tracer-embedded"


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    @classmethod
    def parse(cls, url: str) -> "BrokerAddress":
        """mqtt[s]://[user:password@]host[:port]"""
        address = urls.split(url, "the broker address")
        parts = address.parts
        if parts.scheme not in ("mqtt", "mqtts") or not parts.hostname:
            raise UserError("the broker address must look like mqtt://host:1883 or mqtts://host:8883")
        tls = parts.scheme == "mqtts"
        try:
            port = parts.port or (8883 if tls else 1883)
        except ValueError:
            raise UserError("the broker address has a malformed port") from None
        return cls(parts.hostname, port, tls, address.username, address.password)

    @property
    def embedded(self) -> bool:
        """Whether this is the embedded broker, which acknowledges a message only after the service has stored it."""
        return self.username == EMBEDDED_USER

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{urls.bracketed(self.host)}:{self.port}"

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.tls:
            return None
        context = ssl.create_default_context(cafile=self.ca_file)
        if self.cert_file:
            context.load_cert_chain(self.cert_file, self.key_file)
        return context
