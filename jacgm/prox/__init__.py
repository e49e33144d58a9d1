"""Penalties and constraints: the proximable part Psi of F = f + Psi."""

from jacgm.prox._base import Penalty
from jacgm.prox._custom import Custom
from jacgm.prox._elementwise import L1, Box, ElasticNet, NonNegative, Ridge

__all__ = ["L1", "Box", "Custom", "ElasticNet", "NonNegative", "Penalty", "Ridge"]
