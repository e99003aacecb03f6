"""The platform's side of a viewer's session: a windowed token that is renewed."""

import time

from tracer_service.client.api import ApiError, Client

# Short, so that a demo sees several renewals.
_WINDOW = 512


class Session:
    def __init__(self, client: Client, edge_url: str, event: str, user: str) -> None:
        self.user = user
        self._client, self._edge_url, self._event = client, edge_url, event
        self._token, self._renew_after = "", 0.0

    async def url(self, file: str) -> str:
        """Where this viewer gets a file. One who is refused a new token goes on trying the old one."""
        if time.time() >= self._renew_after:
            try:
                issued = await self._client.token(self._event, self.user, count=_WINDOW)
                self._token, self._renew_after = issued["token"], issued["renew_after"]
            except ApiError as error:
                if error.status != 403:
                    raise
        return f"{self._edge_url}/{self._token}/{self._event}/{file}"
