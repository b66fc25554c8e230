"""Builds the benchmarks' data folder from checkouts of public repositories. See docs/benchmark-data.md."""
