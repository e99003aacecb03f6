"""Reading when a token in some text expires."""

import base64
import re
from contextlib import suppress
from urllib.parse import unquote

import cbor2

from tracer_service.protocol.tokens import EXPIRES, holder_in


def expiry_in(text: str) -> int | None:
    """The expiry of the token that `holder_in` finds, in seconds since the epoch. Its signature is not checked."""
    for token in filter(holder_in, re.findall(r"0[Yo]RD[\w-]+", unquote(unquote(text)), re.ASCII)):
        with suppress(cbor2.CBORError, ValueError, TypeError, LookupError, AttributeError, OverflowError):
            return int(cbor2.loads(cbor2.loads(base64.urlsafe_b64decode(token + "==")).value[2])[EXPIRES])
    return None
