"""Benchmarks of cgjax against its peers. Run them from the checkout with `python -m`."""
