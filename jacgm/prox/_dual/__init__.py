"""A quadratic plus g(z) + sum_j h_j(K_j z), minimised from the proxes of g and of each h_j.

The optimum has a multiplier p for each row of K, which is a subgradient of h at K z. If its system
can be factored, `newton` finds both to rounding, for a prox or for the model of a whole problem.
Otherwise `ascent` finds a prox to a duality gap. `solve` is the way in for a prox, and `derivative`
serves all.
"""
