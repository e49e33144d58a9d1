"""Cheaper problems for a large linear model: working sets of its columns, and Gram matrices.

The outer loop runs unchanged on each. Short of convergence, it goes on with the whole problem.
"""
