"""Real servers on loopback, started from the files in deploy/, for demos, tests and benchmarks."""
