"""A back end that hands out tokens and hears of disconnects. Install standardwebhooks, and run: uvicorn backend:app"""

import os

from fastapi import Cookie, FastAPI, HTTPException, Request
from standardwebhooks import Webhook, WebhookVerificationError

from tracer_service import ApiError, Client

app, webhook = FastAPI(), Webhook(os.environ["TRACER_WEBHOOK_SECRET"])
tracer = Client(os.environ["TRACER_URL"], os.environ["TRACER_EDGE_TOKEN"])
# Replace these with your own sign-in, and your own record of accounts.
users_by_session: dict[str, str] = {}
suspended: set[str] = set()


@app.get("/my/token")
async def token(event: str, session: str = Cookie("")):
    if session not in users_by_session:
        raise HTTPException(401, "sign in first")
    try:
        return await tracer.token(event, users_by_session[session], kind="session")
    except ApiError as error:
        # The player stops for good at a 403, and tries again after any other error.
        raise HTTPException(403 if error.status == 403 else 503, "no token") from None


@app.post("/webhook", status_code=204)
async def hear(request: Request):
    try:
        notice = webhook.verify(await request.body(), dict(request.headers))
    except (WebhookVerificationError, ValueError):
        raise HTTPException(401, "not signed by the service") from None
    # A notice may arrive twice, which does no harm here. A drill's notice is about no subscriber.
    if notice["type"] == "disconnect" and not notice.get("test"):
        suspended.add(notice["user"])
    elif notice["type"] == "reinstatement":
        suspended.discard(notice["user"])
