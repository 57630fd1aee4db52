"""The benchmark suite. See docs/evidence/benchmarks.md."""
