"""Speed and memory, as ratios measured in one run. docs/figures/benchmarks.md has the results."""
