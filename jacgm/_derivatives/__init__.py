"""The derivatives of a solve: implicit, and unrolled."""
