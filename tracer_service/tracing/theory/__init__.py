"""The paper's formulas: biases, attacks as channels, scores and boundaries."""
