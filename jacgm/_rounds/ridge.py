"""A ridge that is lost in the Hessian's rounding, and yet makes x unique.

Along the directions in which f is flat, the ridge alone decides x. Its slope has no rounding from
f, so it shows an error there that the Newton step misses. The cure is one step with the ridge
boosted until it is resolved, in variables in which it is even.
"""

import jax.numpy as jnp
from jax import Array

from jacgm._linalg import vectors
from jacgm._linalg.vectors import ratio
from jacgm._rounds.model import Face, Model


def is_possible(model: Model) -> bool:
    """Whether the penalty may hold a ridge. For any other, nothing here is compiled."""
    return model.elementwise and not model.psi._polyhedral


def slope(face: Face) -> Array:
    """The penalty's slope in the entries in which it curves upwards."""
    return jnp.where(bend(face) > 0, face.slope, 0)


def lean(model: Model, face: Face, flat: Array) -> Array:
    """About the relative error in x, from the ridge's slope along a random `flat` direction."""
    force, squares = slope(face), model.diagonal * flat**2
    bent = force != 0
    along, steep, inside, whole, count = vectors.reduce(
        [force * flat, force**2 / model.diagonal, bent * squares, squares, bent]
    )
    cosine = ratio(jnp.abs(along), jnp.sqrt(steep) * jnp.sqrt(whole))
    return cosine * jnp.sqrt(count * ratio(inside, whole))


def boost(model: Model, face: Face) -> Array:
    """The factor that brings the ridge up to the diagonal in every entry that has one."""
    return vectors.reduce(peaks=[vectors.positive_or(model.diagonal / bend(face), 0)])[0]


def bend(face: Face) -> Array:
    """The ridge's curvature in each entry."""
    assert face.bend is not None
    return jnp.maximum(face.bend, 0)
