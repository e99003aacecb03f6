"""What the encoder is asked to do. `tracer encode --help` describes each setting."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from tracer_service.encoder.address import Address
from tracer_service.encoder.ladder import Rung


@dataclass(frozen=True)
class Settings:
    event: str
    address: Address
    out: Path
    # None takes the event's.
    segment_seconds: float | None = None
    rungs: list[Rung] | None = None
    strength: float = 1.0
    once: bool = False
    loop: bool = False
    programme: int | None = None
    window_seconds: float = 30.0
    # FFmpeg's name for the video encoder. None takes libx264, or libx265 for HDR.
    encoder: str | None = None
    encoder_options: Mapping[str, str] = field(default_factory=dict)
    metrics: str | None = None
    # By default, the mark's key is random for each run and is never stored.
    key: bytes | None = field(default=None, repr=False)
    # Whether to cut segments and choose patterns as a spare encoder with the same key does. See moments.py.
    has_spare: bool = False
    field_rate: bool = False
    # None takes the event's, or 2 if `segment_seconds` is given, because the service is then not asked.
    variants: int | None = None
