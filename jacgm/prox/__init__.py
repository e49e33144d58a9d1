"""Penalties and constraints: the proximable part Psi of F = f + Psi.

Each is a pytree with `psi(x)` for its value, `psi.prox(x, step)` and `psi.mu`.
"""

from jacgm.prox._affine import Affine, BoxSection, Halfspace, Hyperplane
from jacgm.prox._balls import L1Ball, L2Ball, SecondOrderCone, Simplex
from jacgm.prox._base import Penalty
from jacgm.prox._combinators import AddQuadratic, AlongAxis, Orthogonal, Scaled, Separable, Shifted
from jacgm.prox._composed import Composed, Polyhedron
from jacgm.prox._concave import MCP, SCAD
from jacgm.prox._custom import Custom, Projection
from jacgm.prox._elementwise import L1, Box, ElasticNet, NonNegative, Ridge
from jacgm.prox._groups import L21, GroupL1, SparseGroupL1
from jacgm.prox._norms import L2, SLOPE, LInf
from jacgm.prox._spectral import Nuclear, NuclearBall, PSDCone
from jacgm.prox._sum import Sum
from jacgm.prox._tv1d import TV1D
from jacgm.prox._tv2d import TV2D

__all__ = [
    "L1",
    "L2",
    "L21",
    "MCP",
    "SCAD",
    "SLOPE",
    "TV1D",
    "TV2D",
    "AddQuadratic",
    "Affine",
    "AlongAxis",
    "Box",
    "BoxSection",
    "Composed",
    "Custom",
    "ElasticNet",
    "GroupL1",
    "Halfspace",
    "Hyperplane",
    "L1Ball",
    "L2Ball",
    "LInf",
    "NonNegative",
    "Nuclear",
    "NuclearBall",
    "Orthogonal",
    "PSDCone",
    "Penalty",
    "Polyhedron",
    "Projection",
    "Ridge",
    "Scaled",
    "SecondOrderCone",
    "Separable",
    "Shifted",
    "Simplex",
    "SparseGroupL1",
    "Sum",
]
