"""Smooth losses whose structure the solver exploits. Each is a sum over rows, never a mean."""

from jacgm.losses._base import Loss
from jacgm.losses._classification import Logistic, Multinomial, SquaredHinge
from jacgm.losses._custom import Custom
from jacgm.losses._linear import Composed
from jacgm.losses._quadratic import Quadratic
from jacgm.losses._regression import KL, Huber, LeastSquares, Poisson

__all__ = [
    "KL",
    "Composed",
    "Custom",
    "Huber",
    "LeastSquares",
    "Logistic",
    "Loss",
    "Multinomial",
    "Poisson",
    "Quadratic",
    "SquaredHinge",
]
