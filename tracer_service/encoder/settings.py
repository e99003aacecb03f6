"""What the encoder is asked to do. `tracer encode --help` describes each setting."""

from dataclasses import dataclass, field
from pathlib import Path

from tracer_service.encoder.address import Address
from tracer_service.encoder.ladder import Rung
from tracer_service.encoder.packaging import VideoCodec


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
    codec: VideoCodec = field(default_factory=VideoCodec)
    metrics: str | None = None
    # The mark's key is random for each run and is never stored. Only tests and the simulator give one.
    key: bytes | None = None
    # None takes the event's, or 2 if `segment_seconds` is given, because the service is then not asked.
    variants: int | None = None
