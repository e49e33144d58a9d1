"""Pytrees, tracing and linear algebra. Nothing here knows the solver."""
