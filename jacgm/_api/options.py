"""The options of `minimize` and `path`, checked."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jacgm import _shortcuts, _stopping
from jacgm._api.task import Task, as_conditioning, as_count, require_memory
from jacgm._derivatives import implicit as _implicit
from jacgm._derivatives import unrolled as _unrolled
from jacgm._outcome import Goal, Outcome
from jacgm._support import progress as _progress
from jacgm._support import vectors
from jacgm._support.arrays import Numeric, PyTree, as_scalar
from jacgm._support.linear_solve import Limits
from jacgm._support.module import Condition, Module


class Options(Module):
    """Numbers are leaves, so changing one compiles nothing. The rest shapes the program."""

    _static = ("unroll", "plan", "progress")

    def __init__(
        self,
        task: Task,
        tol: Numeric,
        max_iter: int,
        diff: str,
        working_set: Any,
        progress: bool,
        scale: PyTree,
        diff_tol: Numeric,
        diff_max_iter: int,
        memory_limit: float,
    ) -> None:
        if diff not in ("implicit", "unrolled"):
            raise ValueError(f'diff must be "implicit" or "unrolled", but it is {diff!r}')
        self.tol = None if tol is None else as_scalar(tol, "tol")
        self.max_iter = as_count(max_iter, "max_iter", traced_ok=diff == "implicit")
        self.diff_tol = None if diff_tol is None else as_scalar(diff_tol, "diff_tol")
        self.diff_max_iter = as_count(diff_max_iter, "diff_max_iter", traced_ok=True)
        self.conditioning = as_conditioning(scale, task)
        self.plan = _shortcuts.make_plan(task, working_set, self.max_iter, diff == "unrolled")
        self.unroll = int(self.max_iter) if diff == "unrolled" else None
        if self.unroll is not None:
            needed = _unrolled.memory_needed(task, self.unroll)
            require_memory(needed, memory_limit, f"unrolling {self.unroll} iterations")
        self.progress = bool(progress)
        if progress:
            _progress.require_tqdm()
        self._seal()

    def _conditions(self) -> Iterable[Condition]:
        if self.tol is not None:
            yield self.tol >= 0, "tol must not be negative or NaN"
        if self.diff_tol is not None:
            yield self.diff_tol > 0, "diff_tol must be positive"

    def goal(self, task: Task) -> Goal:
        """When a solve of the prepared task may stop."""
        default = _stopping.default_tolerance(task.problem.epsilon(task.x0))
        goal = Goal(_or(self.tol, default, task), jnp.int32(self.max_iter), self.conditioning)
        return lax.stop_gradient(goal)

    def anchor(self, task: Task, outcome: Outcome) -> _implicit.Anchor:
        """Where, and how hard, to differentiate an outcome of the prepared task."""
        eps, goal = task.problem.epsilon(task.x0), self.goal(task)
        # A solve that missed a tolerance tighter than the default may still have found x.
        trusted = outcome.residual <= jnp.maximum(goal.tol, _stopping.default_tolerance(eps))
        tol = _or(self.diff_tol, _implicit.default_tolerance(vectors.epsilon(task.x0)), task)
        limits = Limits(lax.stop_gradient(tol), jnp.int32(self.diff_max_iter), trusted)
        x, L = outcome.state.x, outcome.state.L
        return _implicit.Anchor(x, outcome.value, L, limits, goal.conditioning)


def _or(given: Numeric, default: float, task: Task) -> Array:
    return jnp.asarray(default if given is None else given, vectors.scalar_dtype(task.x0))
