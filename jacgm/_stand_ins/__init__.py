"""Cheaper stand-ins for a large linear model: a working set of its columns, and a Gram matrix.

The rounds run unchanged on a stand-in. If that does not converge, they go on with the problem itself.
"""
