"""The outer loop: the choice of variables, the Newton step and the verdict."""
