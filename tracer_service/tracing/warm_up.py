"""Compiling, or loading from Numba's cache, every kernel that tracing can reach."""

import numpy as np

from tracer_service.tracing.code.keyed import KEY_BYTES, KeyedCode
from tracer_service.tracing.feed.detection import Detection
from tracer_service.tracing.feed.tracer import FeedTracer
from tracer_service.tracing.schemes import build_scheme
from tracer_service.tracing.settings import EventSettings
from tracer_service.tracing.theory.biases import Dirichlet


def warm_up() -> None:
    """Run a short trace with each kind of screen, past the first catch so that rescoring is compiled too."""
    small = EventSettings(8, max_colluders=2, epsilon=0.1, max_feeds=1)
    for changes in ({"revision": 1}, {}, {"users": 2_000_000}, {"scheme": "joint"}):
        scheme = build_scheme(EventSettings.from_dict(small.as_dict() | changes))
        tracer = FeedTracer(scheme, KeyedCode(bytes(KEY_BYTES), 8, scheme.biases))
        for segment, symbol in enumerate(tracer.code.rows([0], np.arange(96))[0].tolist()):
            tracer.detect(Detection(segment, mix=symbol))
    for variants in (4, 8):
        KeyedCode(bytes(KEY_BYTES), 8, Dirichlet(variants)).column(0)


if __name__ == "__main__":
    warm_up()
