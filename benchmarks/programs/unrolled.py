"""A learned solver of 16 steps with its gradient: by `jacgm.step`, and written out by hand."""

import jax
import jax.numpy as jnp

import jacgm
from benchmarks.programs.works import dictionary, normal
from jacgm import methods, prox

STEPS, WEIGHT = 16, 0.05


def by_step(D, y, Ls, has_momentum):
    def f(x):
        return jnp.sum((D @ x - y) ** 2) / 2

    make, psi = methods.fista if has_momentum else methods.ista, prox.L1(WEIGHT)

    def layer(state, L):
        return jacgm.step(f, state, psi, method=make(L))[0], None

    return jax.lax.scan(layer, jacgm.init(f, jnp.zeros(D.shape[1]), psi, method=make(Ls[0])), Ls)[
        0
    ].x


def by_hand(D, y, Ls, has_momentum):
    def layer(carry, L):
        x, last, t, old_L = carry
        new_t = (1 + jnp.sqrt(1 + 4 * t**2 * L / old_L)) / 2
        ahead = x + (t - 1) / new_t * (x - last) if has_momentum else x
        v = ahead - (D @ ahead - y) @ D / L
        return (jnp.sign(v) * jnp.maximum(abs(v) - WEIGHT / L, 0), x, new_t, L), None

    x0 = jnp.zeros(D.shape[1])
    return jax.lax.scan(layer, (x0, x0, 0.0, Ls[0]), Ls)[0][0]


def gradient(solver, rows, atoms, count, has_momentum):
    """That of the reconstruction error, in the dictionary and in each step's L."""

    def loss(parameters, signals):
        D, Ls = parameters
        codes = jax.vmap(lambda y: solver(D, y, Ls, has_momentum))(signals)
        return jnp.sum((codes @ D.T - signals) ** 2)

    inputs = (
        (dictionary(rows, atoms), jnp.linspace(6, 8, STEPS)),
        normal(1, count, rows) / rows**0.5,
    )
    program, inputs = jax.jit(jax.grad(loss)), jax.tree.map(jnp.asarray, inputs)
    return lambda: program(*inputs)


WORKS = (32, 64, 64, False), (64, 128, 256, True)
