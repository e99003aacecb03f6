"""The paper's score in plain float64, sharing no code with the product."""

import math


def interleaving_score(x, y, p, c, confidence=1.0):
    def chance(symbol):
        return p if symbol else 1 - p

    def given_own(symbol):
        return (symbol == x) / c + (1 - 1 / c) * chance(symbol)

    numerator = confidence * given_own(y) + (1 - confidence) * given_own(1 - y)
    denominator = confidence * chance(y) + (1 - confidence) * chance(1 - y)
    return math.log(numerator / denominator) if numerator else -math.inf


def wald_score(bits, biases, detections, c):
    """The first symbol read in each segment counts, and nothing else."""
    first = {}
    for detection in detections:
        if detection.symbol is not None:
            first.setdefault(detection.segment, detection)
    return sum(interleaving_score(bits[at], each.symbol, biases[at], c, each.confidence) for at, each in first.items())
