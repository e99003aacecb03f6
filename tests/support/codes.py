import io

import numpy as np


def drawn_code(users=203, segments=400):
    random = np.random.default_rng(0)
    biases = random.uniform(0.1, 0.9, segments)
    return (random.random((users, segments)) < biases).astype(np.uint8), biases


def npz(**arrays):
    content = io.BytesIO()
    np.savez_compressed(content, **arrays)
    return content.getvalue()
