"""A cell's problem, as a user would hand it to jacgm."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import checkify
from jax.experimental.sparse import BCOO

import jacgm
from jacgm import prox
from tests.grid.losses import BUILT_IN, PLAIN
from tests.grid.penalties import SUPPORT
from tests.grid.planted import PATH, scales
from tests.grid.transformations import MESHES


class Fit:
    """`fit(s, *fit.data)` solves, and returns what `Planted.answer` does, and the statuses."""

    def __init__(self, planted):
        self.planted, self.cell = planted, planted.cell
        self.dtype = np.dtype(self.cell.precision.removesuffix("_x64"))
        self.shape = planted.w.shape + planted.columns.shape
        A, y = planted.A, planted.y
        if self.cell.loss != "Multinomial":
            y = np.multiply.outer(y, planted.columns)
        if self.cell.loss == "Quadratic":
            A, y = A.T @ A, -A.T @ y
        self.host_matrix = A.astype(self.dtype)
        self.data = self._stored(self.host_matrix), jnp.asarray(y, self.dtype)

    def _stored(self, A):
        """The arrays that hold the matrix, each with a row for each of its rows."""
        if self.cell.route == "sparse" and self.cell.transformation in MESHES:
            by_rows = BCOO.fromdense(A, n_batch=1)
            return by_rows.data, by_rows.indices
        if self.cell.route == "sparse":
            return ()
        return jnp.asarray(A[:, ::-1] if self.cell.route == "operator" else A)

    def _matrix(self, stored, scale):
        """An array, a sparse matrix or a linear function."""
        if self.cell.route == "operator":
            return lambda w: scale * (stored @ w[::-1])
        varies = self.cell.varied == "matrix"
        if self.cell.route != "sparse":
            return scale * stored if varies else stored
        if not stored:
            A = scipy.sparse.csr_array(self.host_matrix)
            if self.cell.loss in BUILT_IN and not varies:
                return A
            A = A.tocoo()
            stored = A.data, np.stack(A.coords, 1)
        return BCOO((scale * stored[0], stored[1]), shape=self.host_matrix.shape)

    def _loss(self, s, stored, y):
        """f and its `args`."""
        cell, intercept = self.cell, self.cell.intercept == "intercept"
        _, target, matrix = scales(cell, s)
        if cell.loss == "Quadratic":  # Q = A' A and c = -A' y
            target, matrix = target * matrix, matrix**2
        A, y = self._matrix(stored, matrix), y if cell.varied == "weight" else target * y
        if cell.loss in BUILT_IN:
            return BUILT_IN[cell.loss][1](A, y, intercept), ()

        def f(x, A, *data):
            w, c = x if intercept else (x, None)
            u = A(w) if callable(A) else A @ w
            u = u + c if intercept else u
            if cell.transformation == "checkify":
                checkify.check(jnp.all(data[0] < 100), "a target is out of range")
            return PLAIN[cell.loss][1](u, *data)

        if cell.loss != "args":
            return lambda x: f(x, A, y), ()
        key = jax.random.key((1000 * s).astype("int32"))  # mapped when s is
        return f, (jax.tree_util.Partial(A) if callable(A) else A, y, key)

    def _penalty(self, weight):
        planted = self.planted
        psi = planted.penalty.build(weight * planted.lam, weight * float(sum(SUPPORT)), self.shape)
        is_pair = self.cell.loss in PLAIN and self.cell.intercept == "intercept"
        return prox.Separable((psi, None)) if is_pair else psi

    def __call__(self, s, stored, y):
        cell, rows = self.cell, len(self.planted.A)
        (f, args), weight = self._loss(s, stored, y), scales(cell, s)[0]
        x0 = jnp.zeros(self.shape, self.dtype)
        if cell.intercept == "intercept":
            x0 = x0, jnp.zeros(self.shape[1:], self.dtype)
        if cell.route == "path":
            weights = weight * np.array(PATH, self.dtype)
            solution = jacgm.path(f, x0, self._penalty, weights, args=args)
        elif cell.route == "gradient":
            tol = rows * (1e-5 if self.dtype == "float32" else 1e-8)
            psi = self._penalty(weight)
            solution = jacgm.minimize(f, x0, psi, args=args, stop="gradient", tol=tol)
        else:
            solution = jacgm.minimize(f, x0, self._penalty(weight), args=args)

        leading = (len(PATH),) * (cell.route == "path")
        like = jax.tree.map(lambda v: (leading + v.shape, self.dtype), (x0, s))
        assert jax.tree.map(lambda v: (v.shape, v.dtype), (solution.x, solution.value)) == like
        w = jax.tree.leaves(solution.x)[0].reshape(*leading, -1)
        answer = jnp.concatenate([w, solution.value[..., None] / rows], axis=-1)
        return answer.ravel(), solution.status
