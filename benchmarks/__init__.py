"""Run with `python -m benchmarks` on an idle machine. docs/performance.md gives the method."""
