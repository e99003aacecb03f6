"""Liveness, readiness and metrics, which need no token, and a description of the service, which does."""

import asyncio
import time
from contextlib import suppress

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import generate_latest
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4

from tracer_service import __version__
from tracer_service.service.runtime.queries.conditions import ConditionGauge
from tracer_service.service.runtime.replica.metrics import Scores
from tracer_service.service.runtime.service import Service
from tracer_service.service.store import keys
from tracer_service.service.store.errors import Damaged, StoreRefused, StoreUnavailable
from tracer_service.service.web.callers import PEOPLE, Role
from tracer_service.service.web.dependencies import TheCaller, TheService, allow
from tracer_service.service.web.indexes import TheIndexes

router = APIRouter(tags=["health"])
api_router = APIRouter(tags=["health"])
_UNREADY: dict[int | str, dict[str, str]] = {503: {"description": "Not ready; `checks` says why."}}
_REDIS_TIMEOUT_SECONDS = 1.0
_FRESH_SECONDS = 0.05
_UNREACHABLE = (StoreUnavailable, StoreRefused, Damaged, TimeoutError)


@router.get("/healthz")
async def alive() -> dict[str, str]:
    return {"status": "alive"}


@router.get("/readyz", responses=_UNREADY)
async def ready(service: TheService) -> JSONResponse:
    """Ready when a detection published now would be stored and traced."""
    return _readiness(await _checks(service))


@router.get("/readyz/api", responses=_UNREADY)
async def ready_for_requests(service: TheService) -> JSONResponse:
    """Readiness for load balancers. It checks only Redis, so that viewers still get tokens during a broker outage."""
    return _readiness({"redis": await _redis_answers(service)})


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def metrics(service: TheService, indexes: TheIndexes, request: Request) -> Response:
    """Prometheus metrics. No token is needed, but scores are included only with one, such as the read-only token."""
    context, caller = service.context, request.scope["caller"]
    if service.connections()["redis"]:
        with suppress(*_UNREACHABLE):
            if time.monotonic() - context.inventory.began > _FRESH_SECONDS:
                context.metrics.follow(await asyncio.wait_for(context.inventory.refresh(), _REDIS_TIMEOUT_SECONDS))
        with suppress(*_UNREACHABLE):
            await asyncio.wait_for(indexes.needs(), _REDIS_TIMEOUT_SECONDS)
    scores = Scores(context.inventory.latest, shown=bool(caller and caller.role in PEOPLE))
    text = b"".join(map(generate_latest, (context.metrics.registry, scores, ConditionGauge(indexes.latest_needs))))
    return Response(text, headers={"Cache-Control": "no-store"}, media_type=CONTENT_TYPE_PLAIN_0_0_4)


@api_router.get("/service", dependencies=[allow(*PEOPLE, Role.WATCHER)])
async def describe_service(service: TheService, caller: TheCaller) -> dict[str, object]:
    """The caller's role and name, the broker's address without credentials, and the state of the connections."""
    return {
        "version": __version__,
        "role": caller.role,
        "name": caller.name,
        "mqtt": str(service.context.config.broker_address()),
        "checks": await _checks(service),
        "causes": service.troubles(),
        "time": time.time(),
    }


async def _checks(service: Service) -> dict[str, bool]:
    checks = service.connections()
    return checks | {"redis": checks["redis"] and await _redis_answers(service)}


async def _redis_answers(service: Service) -> bool:
    with suppress(*_UNREACHABLE):
        await asyncio.wait_for(service.context.db.call("EXISTS", keys.META), _REDIS_TIMEOUT_SECONDS)
        return service.store_checked
    return False


def _readiness(checks: dict[str, bool]) -> JSONResponse:
    ready = all(checks.values())
    return JSONResponse({"ready": ready, "checks": checks}, 200 if ready else 503)
