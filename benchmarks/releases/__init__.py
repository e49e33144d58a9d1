"""What converged in a release must still converge, to the same answer."""
