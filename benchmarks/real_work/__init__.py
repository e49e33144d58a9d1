"""Fits on public data that packages ship, against the fastest specialist for each."""
