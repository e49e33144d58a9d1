"""Cheaper stand-ins for a large linear model: a working set of its columns, and a Gram matrix.

The rounds run unchanged on a stand-in. Short of convergence, they go on with the problem itself.
"""
