"""Models inside planning models: `python -m benchmarks.embedding`."""
