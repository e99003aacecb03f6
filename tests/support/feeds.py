"""Feeding a FeedTracer by hand."""

import numpy as np

from tracer_service import Detection

# A row past any capacity here follows the biases, and is nobody's.
OUTSIDER = 100_000_000


def copies(tracer, row, start, count, offset=0, swapped=False):
    pattern = tracer.code.rows([row], np.arange(start, start + count))[0].tolist()
    return [Detection(segment + offset, symbol ^ swapped) for segment, symbol in enumerate(pattern, start)]


def findings(tracer, detections):
    return [found for each in detections for found in tracer.detect(each).findings]
