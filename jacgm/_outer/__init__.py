"""The outer loop around ACGM: scaling, Newton steps and termination. See docs/algorithm.md."""
