"""Streaming traitor tracing for live video. docs/reference/interface.md describes the names below.

They load on first use, so that `tracer --help` does not wait for Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tracer_service.protocol.bus.connection import BrokerUnavailable as BrokerUnavailable
    from tracer_service.protocol.client.api import ApiError as ApiError
    from tracer_service.protocol.client.api import Client as Client
    from tracer_service.protocol.client.detector import Detector as Detector
    from tracer_service.tracing.evidence import EvidenceError as EvidenceError
    from tracer_service.tracing.evidence import verify as verify
    from tracer_service.tracing.feed.detection import Detection as Detection
    from tracer_service.tracing.group_testing import GroupTest as GroupTest
    from tracer_service.tracing.in_process import Accusation as Accusation
    from tracer_service.tracing.in_process import Tracer as Tracer
    from tracer_service.tracing.plan.planner import plan as plan
    from tracer_service.tracing.plan.threat import Threat as Threat
    from tracer_service.tracing.settings import EventSettings as EventSettings
    from tracer_service.tracing.settings import SettingsError as SettingsError

__version__ = "0.1.0"

_MODULES = {
    "Accusation": "tracing.in_process",
    "ApiError": "protocol.client.api",
    "BrokerUnavailable": "protocol.bus.connection",
    "Client": "protocol.client.api",
    "Detection": "tracing.feed.detection",
    "Detector": "protocol.client.detector",
    "EventSettings": "tracing.settings",
    "EvidenceError": "tracing.evidence",
    "GroupTest": "tracing.group_testing",
    "SettingsError": "tracing.settings",
    "Threat": "tracing.plan.threat",
    "Tracer": "tracing.in_process",
    "plan": "tracing.plan.planner",
    "verify": "tracing.evidence",
}

if not TYPE_CHECKING:
    __all__ = list(_MODULES)

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
