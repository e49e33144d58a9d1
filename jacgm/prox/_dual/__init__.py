"""The prox of g(x) + sum_j h_j(K_j x), from the proxes of g and of each h_j, by way of its dual.

With T the steps and p a multiplier for each row of K, the prox is z = prox_g(v - T K^T p), where p
is a subgradient of h at K z. `newton` finds p to rounding if its system can be factored, and
`ascent` finds it to a duality gap otherwise. `solve` is the way in, and `derivative` serves both.
"""
