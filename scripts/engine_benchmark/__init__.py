"""The benchmarks behind docs/benchmarks-engine.md."""
