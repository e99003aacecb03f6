"""Local stand-ins for a webhook receiver and for Akamai's Access Revocation API."""

import json
import re
import threading
import time
from contextlib import contextmanager
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import jsonschema
import requests
from akamai.edgegrid.edgegrid import EdgeGridAuthHeaders
from standardwebhooks import Webhook

from simulator.rig.process import HOST

WEBHOOK_SECRET = "whsec_c2VjcmV0IGZvciB0aGUgdGVzdHM="
AKAMAI = {"client_token": "client", "client_secret": "c2VjcmV0", "access_token": "access"}
# The constraints of the API's published schema and limits.
CALLS_PER_MINUTE = 60
IDENTIFIER = {"type": "string", "pattern": "^[A-Za-z0-9_-]{1,64}$"}
REVOCATION = {
    "type": "object",
    "required": ["id"],
    "additionalProperties": False,
    "properties": {"id": IDENTIFIER, "durationSeconds": {"type": "integer", "minimum": 1800}},
}
SCHEMAS = {
    "add": {"type": "array", "maxItems": 5000, "items": REVOCATION},
    "remove": {"type": "array", "minItems": 1, "maxItems": 50_000, "items": IDENTIFIER},
}


class Receiver:
    def __init__(self):
        self.down = False
        self.attempts = 0

    @contextmanager
    def serving(self):
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                receiver.attempts += 1
                self.send_response(status := 503 if receiver.down else receiver.handle(self.path, self.headers, body))
                for header in receiver.when_throttled().items() if status == 429 else ():
                    self.send_header(*header)
                self.send_header("Content-Length", "0")
                self.end_headers()

            def log_message(self, *_):
                pass

        with ThreadingHTTPServer((HOST, 0), Handler) as server:
            self.url = f"http://{HOST}:{server.server_port}"
            threading.Thread(target=server.serve_forever, daemon=True).start()
            try:
                yield self
            finally:
                server.shutdown()


class WebhookReceiver(Receiver):
    def __init__(self):
        super().__init__()
        self.notices = []
        # By user: the status with which their notices are refused.
        self.statuses = {}

    def handle(self, path, headers, body):
        notice = Webhook(WEBHOOK_SECRET).verify(body, dict(headers))
        if status := self.statuses.get(notice.get("user")):
            return status
        self.notices.append(notice)
        return 204


class RevocationList(Receiver):
    def __init__(self, limit=50_000):
        super().__init__()
        self.limit, self.revoked = limit, set()
        self.calls, self.throttled, self.closed_until = [], 0, 0

    def when_throttled(self):
        return {"X-RateLimit-Next": datetime.fromtimestamp(self.closed_until, UTC).isoformat().replace("+00:00", "Z")}

    def handle(self, path, headers, body):
        if len(self.calls) >= CALLS_PER_MINUTE:
            self.closed_until = max(self.closed_until, self.calls[-CALLS_PER_MINUTE] + 60)
        if time.time() < self.closed_until:
            self.throttled += 1
            return 429
        self.calls.append(time.time())
        signed = re.search(r"timestamp=([^;]+);nonce=([^;]+);", headers["Authorization"])
        received = requests.Request("POST", self.url + path, data=body).prepare()
        if headers["Authorization"] != EdgeGridAuthHeaders(**AKAMAI).make_auth_header(received, *signed.groups()):
            return 401
        if headers["Content-Type"] != "application/json":
            return 415
        operation, document = re.fullmatch(r"/taas/v2/revocation-lists/7/identifiers/(\w+)", path)[1], json.loads(body)
        if not jsonschema.Draft202012Validator(SCHEMAS[operation]).is_valid(document):
            return 400
        changed = (
            self.revoked | {each["id"] for each in document} if operation == "add" else self.revoked - set(document)
        )
        if len(changed) > self.limit:
            return 400
        self.revoked = changed
        return 200
