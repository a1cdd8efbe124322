"""The experiments of the five papers, rerun. See `python -m benchmarks.papers --help`."""
