"""Benchmark suites. Each module here with a `run(quick, data)` yields rows for `scripts/benchmark.py`."""
