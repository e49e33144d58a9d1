"""The one inner loop: a trial, the line search, rounding and the guarantee."""
