"""Speed beside other tools, and replications of the papers. See docs/benchmarks.md."""
