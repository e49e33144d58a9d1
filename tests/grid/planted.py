"""A cell's data, built around a chosen solution, and its exact answers in NumPy.

The input that a cell varies is multiplied by a scale s. At s = 1 the solution is the planted one.
Nearby it stays on the same face, where the optimality condition is a smooth equation.
"""

import numpy as np
import scipy.optimize

from tests.grid.cells import has_matrix_x
from tests.grid.losses import LOSSES, WITH_GRAM
from tests.grid.penalties import PENALTIES, SUPPORT
from tests.grid.transformations import MESHES

INTERCEPT = 0.2
RESIDUAL = 0.2
# A path's weights, as multiples of the planted one.
PATH = (1.01, 1.0)


def size(cell):
    """The rows and columns of a matrix that takes the cell's route."""
    sizes = {"many": (280, 136), "gram": (5000, 20), "working_set": (100, 600), "sparse": (120, 24)}
    if cell.penalty == "L1" and cell.loss != "Quadratic":  # these get working sets as well
        sizes |= {"sparse": (400, 600), "path": (100, 600)}
    m, n = sizes.get(cell.route, (40, 8))
    # Above 2**20 entries a matrix is read in blocks of rows, which a mesh has already divided.
    becomes_gram = cell.route != "gram" and cell.loss in (*WITH_GRAM, "args", "Custom")
    if cell.transformation in MESHES and cell.route != "sparse" and not becomes_gram:
        m = 2 * (2**19 // n + 1)
    return m, n


def scales(cell, s):
    """What multiplies the penalty's weight, the target and the matrix."""
    return [s if cell.varied == name else 1.0 for name in ("weight", "target", "matrix")]


class Planted:
    """A, y and lam, for which w and the intercept are optimal with strict complementarity."""

    def __init__(self, cell):
        self.cell, self.terms, self.penalty = cell, LOSSES[cell.loss][0], PENALTIES[cell.penalty]
        m, n = size(cell)
        # Large enough that a change of 1% in an input leaves the solution on its face.
        self.lam = max(RESIDUAL * m**0.5, m / 100)
        self.w = np.pad(SUPPORT, (0, n - len(SUPPORT)))
        self.intercept = INTERCEPT * (cell.intercept == "intercept")
        # x is the outer product of w with this.
        signs = (1, -1) if cell.loss == "Multinomial" else (1, 1)
        self.columns = np.array(signs if has_matrix_x(cell) else 1)

        rng = np.random.default_rng(0)
        A = rng.uniform(-(3**0.5), 3**0.5, (m, n))
        r = RESIDUAL * (-1.0) ** np.arange(m)  # the slopes of the rows, with a sum of 0
        if cell.route == "sparse":
            A *= rng.random((m, n)) < 0.15
            r[m // 5 :] = 0
        # A correction of rank one makes the gradient of f, A' r, cancel a subgradient of Psi.
        subgradient = self.penalty.slope(self.w, self.lam)
        subgradient = subgradient - self.lam * (self.w == 0) * self.penalty.bounds_zeros
        self.A = A - np.outer(r, subgradient + r @ A) / (r @ r)
        self.y = self.terms.target(self.A @ self.w + self.intercept, r)

    def answer(self, s):
        """The entries of the coefficients and F over the number of rows, for each solve."""
        weight, target, matrix = scales(self.cell, s)
        weights = PATH if self.cell.route == "path" else (1.0,)
        return np.concatenate(
            [self._solve(matrix * self.A, target * self.y, weight * k) for k in weights]
        )

    def derivative(self, order, s):
        """A derivative of the answer, by central differences of fourth order."""
        if order == 0:
            return self.answer(s)
        step, stencil = 5e-3, {1: (1, -8, 0, 8, -1), 2: (-1, 16, -30, 16, -1)}[order]
        answers = [self.answer(s + step * k) for k in range(-2, 3)]
        return np.dot(stencil, answers) / (12 * step**order)

    def _solve(self, A, y, weight):
        face, lam = self.penalty.face(len(self.w)), weight * self.lam

        def point(z):
            w = weight * self.w + face @ z[1:]
            return w, A @ w + self.intercept * (1 + z[0])

        def optimality(z):
            w, u = point(z)
            r = self.terms.slope(u, y)
            of_intercept = r.sum() if self.intercept else z[0]
            return np.append(of_intercept, (r @ A + self.penalty.slope(w, lam)) @ face)

        z = np.zeros(1 + face.shape[1])
        jacobian = scipy.optimize.approx_fprime(z, optimality)
        for _ in range(20):
            z -= np.linalg.solve(jacobian, optimality(z))
        assert abs(optimality(z)).max() < 1e-13 * len(A)
        w, u = point(z)
        value = self.columns.size * (self.terms.value(u, y).sum() + self.penalty.value(w, lam))
        return np.append(np.multiply.outer(w, self.columns), value / len(A))
