"""The measurements of docs/benchmarks-lab.md. Each part yields the rows of one table."""
