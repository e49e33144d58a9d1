"""The Newton solve on the active set, which the steps, the termination test and derivatives share.

`model` is F near x, and `solve.minimise` finds its minimiser. That takes one of two linear solvers:
`direct`, within the `active_set` method, or `iterative`. `null_space` changes the model where only
a weak penalty decides x. docs/algorithm.md has the formulas.
"""
