"""The benchmark suite. See docs/benchmarks.md."""
