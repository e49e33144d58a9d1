"""Check a user's arguments, and bring them into the form that the loop takes."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jacgm._linalg import vectors
from jacgm._problem import Problem
from jacgm._results import State
from jacgm._support.arrays import PyTree, as_point, is_traced, with_precision
from jacgm._support.opaque import hide
from jacgm._transforms import manual
from jacgm.losses._base import Loss
from jacgm.losses._black_box import BlackBox
from jacgm.losses._dissected import dissected
from jacgm.methods._base import Method
from jacgm.prox._base import Penalty
from jacgm.prox._combinators import Separable, as_penalty
from jacgm.prox._custom import bind
from jacgm.prox._elementwise import Elementwise

# A history or an unrolled solve that needs more bytes than this is refused.
MEMORY_LIMIT = 2**31


class Task(NamedTuple):
    """A problem, a method and a start (a point or a `State`), holding nothing but data."""

    problem: Problem
    method: Method
    start: PyTree

    @property
    def x0(self) -> PyTree:
        """The point at which the run starts."""
        return self.start.x if isinstance(self.start, State) else self.start

    def prepared(self) -> "Task":
        """Everything in the precision of x, and every mu filled in."""
        dtype = vectors.scalar_dtype(self.x0)
        problem = with_precision(self.problem, dtype)
        return Task(problem, self.method._resolve(problem, dtype), self.start)

    def paired(self, welcome: bool) -> tuple["Task", Callable[[PyTree], PyTree]]:
        """The task prepared, with a function's linear map found; and the way back to its x.

        If that is `welcome`, x may become the pair (coefficients, intercept).
        """
        (f, psi, _), method, start = self.prepared()
        parts = psi._of_leaves(self.x0) if welcome else None
        f, place = dissected(f, self.x0, pair=parts is not None)
        if parts is None or place is None:
            return Task(Problem(f, psi), method, start), lambda x: x
        leaves, structure = jax.tree.flatten(start)
        order = slice(None, None, -1 if place else 1)
        problem = Problem(f, Separable(tuple(parts[order])))
        task = Task(problem, method, tuple(leaves[order]))
        return task, lambda x: jax.tree.unflatten(structure, x[order])


def make_task(f: Any, x0: PyTree, psi: Any, args: Any, method: Method, has_aux: bool) -> Task:
    """Check the arguments that every entry point shares."""
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as jacgm.ACGM(), but it is {method!r}")
    loss, x0 = _as_loss(f, args, has_aux), hide(x0)
    start = _as_state(x0, loss) if isinstance(x0, State) else as_point(loss._arrange(x0), "x0")
    x = start.x if isinstance(start, State) else start
    problem = Problem(loss._bind(x), penalty_for(loss, psi, x))
    method._check(problem)
    require_one_solve(problem, method, start)
    return Task(problem, method, start)


def require_one_solve(problem: Problem, *others: PyTree) -> None:
    """Devices that sum f must all take the same steps, or they would wait forever."""
    traits, mesh = problem.f._traits, set(jax.sharding.get_abstract_mesh().manual_axes)
    if not (axes := traits.axes & mesh):
        return
    if not isinstance(problem.f, BlackBox):
        cause = "it must be one plain function of x, and no loss"
    elif axes & manual.varying((jax.tree.leaves(problem.f.f.output)[0], problem.psi, others)):
        cause = "its value, x0, psi and all options must be the same on their devices"
    else:
        return
    raise ValueError(f"f sums over the mesh axes {sorted(axes)}, so {cause}")


def _as_loss(f: Any, args: Any, has_aux: bool) -> Loss:
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, not a {type(args).__name__}: write args=(value,)")
    if not isinstance(f, Loss):
        return BlackBox(f, args, has_aux)
    if args or has_aux:
        raise ValueError("args and has_aux are for a function f; a loss holds its own data")
    return f


def _as_state(state: State, loss: Loss) -> State:
    x, d = (as_point(loss._arrange(v), "x0") for v in (state.x, state.d))
    if jax.tree.map(np.shape, x) != jax.tree.map(np.shape, d) or any(map(np.ndim, state[2:])):
        raise ValueError("x0 is a State, so its d must match its x, and L, t and q must be scalars")
    scalars = (jnp.asarray(v, vectors.scalar_dtype(x)) for v in state[2:])
    return State(x, vectors.cast_like(d, x), *scalars)


def penalty_for(loss: Loss, psi: Any, x: PyTree) -> Penalty:
    """The penalty on all of x. One that is not laid out as a pair spares an intercept."""
    penalty = as_penalty(psi)
    if not loss.intercept:
        return bind(penalty, x)
    if isinstance(penalty, Separable) and _is_pair(penalty.tree):
        return Separable(tuple(map(bind, map(_as_one, penalty.tree), x)))
    if isinstance(penalty, Elementwise) and any(map(_is_pair, vars(penalty).values())):
        return penalty
    return Separable((bind(penalty, x[0]), None))


def _is_pair(tree: PyTree) -> bool:
    return isinstance(tree, tuple | list) and len(tree) == 2


def _as_one(tree: PyTree) -> Penalty:
    return tree if isinstance(tree, Penalty) else Separable(tree)


def as_count(value: Any, name: str, traced_ok: bool = False) -> int | Array:
    """A number of iterations."""
    if is_traced(value):
        if traced_ok:
            return jnp.asarray(value).astype(jnp.int32)
        raise TypeError(f"{name} sets the length of a scan here, so it cannot be traced")
    try:
        count = (
            int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
        )
    except TypeError:
        raise TypeError(f"{name} must be an integer, but it is {value!r}") from None
    if count < 0:
        raise ValueError(f"{name} must not be negative, but it is {count}")
    return min(count, np.iinfo(np.int32).max - 1)


def require_memory(needed: int, limit: float, what: str) -> None:
    """Refuse work that would not fit, before any of it is done."""
    if needed > limit:
        raise MemoryLimitError(
            f"{what} would need {needed / 2**30:.3g} GiB ({needed} bytes), but memory_limit is "
            f"{limit / 2**30:.3g} GiB. Take fewer iterations, or raise memory_limit"
        )


class MemoryLimitError(MemoryError, ValueError):
    """A history or an unrolled solve would exceed `memory_limit`."""
