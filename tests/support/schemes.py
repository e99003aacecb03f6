"""One example of every scheme and option."""

VARIANTS = {
    "universal": {"scheme": "universal"},
    "universal-1": {"scheme": "universal", "revision": 1},
    "wald": {"scheme": "wald"},
    "wald-noise": {"scheme": "wald", "noise": 0.05, "cutoff": 0.01},
    "wald-all-1": {"scheme": "wald", "score": "all-1", "noise": 0.02},
    "wald-theta": {"scheme": "wald", "theta": [0, 0.5, 0.5, 1]},
    "wald-symmetric": {"scheme": "wald", "score": "symmetric"},
    "wald-normalised": {"scheme": "wald", "normalise": True},
    "two-sided": {"scheme": "wald-two-sided"},
    "two-sided-aggressive": {"scheme": "wald-two-sided", "lower_boundary": "aggressive"},
    "truncated": {"scheme": "wald-truncated"},
    "truncated-by-hand": {
        "scheme": "wald-truncated",
        "length": 900,
        "threshold": 2.5,
        "lower_boundary": "conservative",
    },
    "tardos": {"scheme": "tardos"},
    "tardos-symmetric": {"scheme": "tardos", "score": "symmetric"},
    "tardos-normalised": {"scheme": "tardos", "normalise": True},
    "tardos-by-hand": {"scheme": "tardos", "length": 1500, "threshold": 9, "cutoff": 0.01},
    "non-adaptive": {"scheme": "tardos-non-adaptive"},
    "multi-score": {"scheme": "multi-score"},
    "curved": {"scheme": "curved"},
    "joint": {"scheme": "joint"},
    "group-testing": {"scheme": "group-testing"},
}


def attack_for(variant):
    """All-1 scores rule out a pirate who ever shows a 0 while holding a 1."""
    return "all-1" if variant in ("group-testing", "wald-all-1") else "interleaving"
