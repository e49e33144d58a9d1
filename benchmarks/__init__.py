"""Races and measurements. Run each from the checkout's root, as `python -m benchmarks.NAME`."""
