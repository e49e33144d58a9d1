"""One instance of every penalty, each beside its definition in CVXPY."""

from typing import NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import optax

from jacgm import prox

rng = np.random.default_rng(0)
W = rng.uniform(0.2, 1.5, 6)
NORMAL = np.array([1.0, -2.0, 0.5, 0.0, 1.5, 1.0])
ROWS = rng.normal(size=(2, 6))
ROWS = np.vstack([ROWS, ROWS.sum(0)])  # the third row is dependent
ROTATION = np.linalg.qr(rng.normal(size=(6, 6)))[0]
GROUPS = np.array([7, -1, 7, 3, -1, 7])
ORDERED = np.array([1.0, 0.7, 0.7, 0.3, 0.1, 0.0])
SECOND = np.diff(np.eye(6), 2, axis=0)
OVERLAPPING = np.array([[0, 1, 2], [2, 3, 4], [4, 5, 0]])
UNITS = np.array([1e-5, 1.0, 1e6, 30.0])
MEMBERS = [np.flatnonzero(label == GROUPS) for label in (-1, 3, 7)]


class Case(NamedTuple):
    make: object  # a positive number -> a penalty
    model: object  # a CVXPY variable -> the penalty's cost at 1, or a list of constraints
    shape: tuple = (6,)
    complex_ok: bool = False


def group_norms(z, weights=(1, 1, 1)):
    return sum(w * cp.norm(z[members]) for w, members in zip(weights, MEMBERS, strict=True))


def variation(z, p):
    down = cp.vstack([z[1:] - z[:-1], np.zeros((1, z.shape[1]))])
    across = cp.hstack([z[:, 1:] - z[:, :-1], np.zeros((z.shape[0], 1))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")]), p, axis=0))


def custom_l1(s):
    return prox.Custom(
        lambda x: s * jnp.sum(jnp.abs(x)),
        lambda x, step: jnp.sign(x) * jnp.maximum(jnp.abs(x) - step * s, 0),
    )


CASES = {
    "L1": Case(lambda s: prox.L1(s * W), lambda z: W @ cp.abs(z), complex_ok=True),
    "L1 positive": Case(
        lambda s: prox.L1(s / 2, positive=True), lambda z: (cp.norm1(z) / 2, [z >= 0])
    ),
    "Ridge": Case(lambda s: prox.Ridge(s * W), lambda z: W @ z**2 / 2, complex_ok=True),
    "ElasticNet": Case(
        lambda s: prox.ElasticNet(s / 2, 2 * s), lambda z: cp.norm1(z) / 2 + cp.sum_squares(z)
    ),
    "NonNegative": Case(lambda s: prox.NonNegative(), lambda z: [z >= 0]),
    "Box": Case(lambda s: prox.Box(-s * W, s / 2), lambda z: [z >= -W, z <= 0.5]),
    "L2": Case(prox.L2, cp.norm, complex_ok=True),
    "LInf": Case(prox.LInf, cp.norm_inf, complex_ok=True),
    "GroupL1": Case(
        lambda s: prox.GroupL1(s * W[:3], GROUPS), lambda z: group_norms(z, W[:3]), complex_ok=True
    ),
    "SparseGroupL1": Case(
        lambda s: prox.SparseGroupL1(s / 4, s, GROUPS), lambda z: cp.norm1(z) / 4 + group_norms(z)
    ),
    "L21": Case(lambda s: prox.L21(s, 1), lambda z: cp.sum(cp.norm(z, axis=1)), (3, 2), True),
    "SLOPE": Case(
        lambda s: prox.SLOPE(s * ORDERED), lambda z: cp.dotsort(cp.abs(z), ORDERED), complex_ok=True
    ),
    "Nuclear": Case(prox.Nuclear, cp.normNuc, (4, 3), True),
    "TV1D": Case(lambda s: prox.TV1D(s * W[:5]), lambda z: W[:5] @ cp.abs(cp.diff(z))),
    "TV2D": Case(lambda s: prox.TV2D(s / 2), lambda z: variation(z, 2) / 2, (4, 3)),
    "TV2D anisotropic": Case(
        lambda s: prox.TV2D(s / 2, isotropic=False), lambda z: variation(z, 1) / 2, (4, 3)
    ),
    "Simplex": Case(lambda s: prox.Simplex(2 * s), lambda z: [z >= 0, cp.sum(z) == 2]),
    "L1Ball": Case(lambda s: prox.L1Ball(2 * s), lambda z: [cp.norm1(z) <= 2], complex_ok=True),
    "L2Ball": Case(prox.L2Ball, lambda z: [cp.norm(z) <= 1], complex_ok=True),
    "Halfspace": Case(lambda s: prox.Halfspace(s * NORMAL, -s * s), lambda z: [NORMAL @ z <= -1]),
    "Hyperplane": Case(lambda s: prox.Hyperplane(NORMAL + s, 0), lambda z: [(NORMAL + 1) @ z == 0]),
    "Affine": Case(
        lambda s: prox.Affine(s * ROWS, ROWS @ W), lambda z: [ROWS[:2] @ z == ROWS[:2] @ W]
    ),
    "BoxSection": Case(
        lambda s: prox.BoxSection(-s * W, np.where(W > 1, np.inf, 1), s * NORMAL, s * s),
        lambda z: [z >= -W, z[W <= 1] <= 1, NORMAL @ z == 1],
    ),
    "SecondOrderCone": Case(lambda s: prox.SecondOrderCone(), lambda z: [cp.norm(z[1:]) <= z[0]]),
    "PSDCone": Case(lambda s: prox.PSDCone(), lambda z: [z == z.T, z >> 0], (3, 3), True),
    "NuclearBall": Case(
        lambda s: prox.NuclearBall(3 * s), lambda z: [cp.normNuc(z) <= 3], (3, 4), True
    ),
    "Shifted": Case(
        lambda s: prox.Shifted(prox.Box(0, 0.3), s * W), lambda z: [z >= W, z <= W + 0.3]
    ),
    "Scaled": Case(
        lambda s: prox.Scaled(prox.ElasticNet(0.2, 1, positive=True), s / 2, factor=-3 * s),
        lambda z: (0.3 * cp.norm1(z) + 2.25 * cp.sum_squares(z), [z <= 0]),
    ),
    "AddQuadratic": Case(
        lambda s: prox.AddQuadratic(prox.L2(1), 2 * s, s * W, NORMAL),
        lambda z: cp.norm(z) + cp.sum_squares(z - W) + NORMAL @ z,
    ),
    "Orthogonal": Case(
        lambda s: prox.Orthogonal(prox.L1(s / 2, positive=True), ROTATION),
        lambda z: (cp.norm1(ROTATION @ z) / 2, [ROTATION @ z >= 0]),
    ),
    "AlongAxis": Case(
        lambda s: prox.AlongAxis(prox.Simplex(s), 0),
        lambda z: [z >= 0, cp.sum(z, axis=0) == 1],
        (3, 2),
    ),
    "Composed": Case(
        lambda s: prox.Composed(prox.L1(s / 4), SECOND + (s - 1) * np.eye(4, 6)),
        lambda z: cp.norm1(SECOND @ z) / 4,
    ),
    "Composed overlapping groups": Case(
        lambda s: prox.Composed(prox.L21(s / 2, 1), lambda x: x[OVERLAPPING]),
        lambda z: sum(cp.norm(z[group]) for group in OVERLAPPING) / 2,
    ),
    "Polyhedron": Case(
        lambda s: prox.Polyhedron(
            UNITS[:, None] * (ROTATION[:4] + s - 1), -s * UNITS * W[:4], s * ROWS, ROWS @ W
        ),
        lambda z: [ROTATION[:4] @ z <= -W[:4], ROWS[:2] @ z == ROWS[:2] @ W],
    ),
    "Sum in closed form": Case(
        lambda s: prox.Sum(prox.Box(-s, 1), prox.Ridge(s), prox.TV1D(s / 2), prox.L1(s / 4)),
        lambda z: (cp.sum_squares(z) / 2 + cp.tv(z) / 2 + cp.norm1(z) / 4, [cp.abs(z) <= 1]),
    ),
    "Sum": Case(
        lambda s: prox.Sum(prox.L1(s * W), prox.TV1D(s / 2), prox.Box(-s * W, 1), prox.Ridge(s)),
        lambda z: (W @ cp.abs(z) + cp.tv(z) / 2 + cp.sum_squares(z) / 2, [z >= -W, z <= 1]),
    ),
    "Separable": Case(lambda s: prox.Separable(prox.L2(s)), cp.norm),
    "Custom": Case(custom_l1, cp.norm1),
    "Projection": Case(
        lambda s: prox.Projection(optax.projections.projection_box, -s, s),
        lambda z: [cp.abs(z) <= 1],
    ),
}
# These have no model in CVXPY, and a contract of their own.
NONCONVEX = {"MCP": prox.MCP, "SCAD": prox.SCAD}


def solve_with_cvxpy(case, x, step):
    """The prox, and the penalty there."""
    z = cp.Variable(case.shape)
    model = case.model(z)
    cost, constraints = (0 * cp.sum(z), model) if isinstance(model, list) else (model, [])
    if isinstance(model, tuple):
        cost, constraints = model
    problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(z - x) / (2 * step)), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return z.value, cost.value
