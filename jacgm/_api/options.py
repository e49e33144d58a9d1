"""The options that `minimize` and `path` share: described, given defaults and checked, once."""

import functools
import inspect
import textwrap
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jacgm._api import progress as bar
from jacgm._api.task import MEMORY_LIMIT, Task, as_count, require_memory, require_one_solve
from jacgm._derivatives import implicit, unrolled
from jacgm._derivatives.linear_solve import Anchor, Limits
from jacgm._linalg import vectors
from jacgm._outer.settings import GRACE, Settings, default_tolerance
from jacgm._results import Solution, State, Status
from jacgm._support.arrays import Numeric, PyTree, as_real_tree, as_scalar, is_traced
from jacgm._support.module import Condition, Module
from jacgm._working_sets.plan import Plan, can_select, make_plan
from jacgm.prox._dual import terms
from jacgm.prox._dual.task import Answer
from jacgm.prox._splitting import joint_plan

# A smaller budget asks for a truncated run of the method itself.
_LEAST_ITERATIONS = 200

Entry = TypeVar("Entry", bound=Callable[..., Solution])


class Options(Module):
    """Numbers are leaves, so changing one compiles nothing. The rest shapes the program."""

    _static = (
        "free",
        "rescale",
        "by_columns",
        "newton",
        "unroll",
        "working_set",
        "progress",
        "plain",
        "falls_back_to_zero",
        "stage",
    )

    def __init__(
        self,
        task: Task,
        solves: int = 1,
        *,
        tol: Numeric = None,
        stop: str = "error",
        max_iter: int = 10_000,
        diff: str = "implicit",
        working_set: bool | str = "auto",
        newton: bool | str = "auto",
        progress: bool = False,
        scale: PyTree = None,
        diff_tol: Numeric = None,
        diff_max_iter: int = 10_000,
        diff_fallback: str = "nan",
        memory_limit: float = MEMORY_LIMIT,
    ) -> None:
        """
        tol: the estimated relative error in x at which to stop. None means 1e-6 in float64 and
            1e-3 in float32.
        stop: "gradient" runs the method's own iterates and nothing else, until the norm of the
            gradient mapping is at most `tol`. On raw data that can be far from the solution.
        max_iter: the most iterations. Fewer than 200 ask for the method's own iterates, unless
            `newton` is True.
        diff: "implicit" differentiates the optimality condition, and gives NaN if the solve
            failed. "unrolled" differentiates the iterations that were run.
        working_set: "auto" iterates on a few columns of a linear model, or on its Gram matrix,
            where that pays. True insists on a working set, and False allows neither.
        newton: "auto" takes Newton steps where they pay, and False takes none. True is the default
            solve whatever `max_iter` is, so that a small one is only a cap.
        progress: show a bar with F and the residual. Needs tqdm.
        scale: None gives each entry of x a step that suits the curvature of f, and False gives all
            one step. For an elementwise psi it may also be the typical sizes of the entries, or
            "auto" to find them from a loss's columns even for the method's own iterates.
        diff_tol: the relative residual of the linear solve in an implicit derivative, which is
            NaN if that is missed. None means 1e-9 in float64 and 1e-5 in float32.
        diff_max_iter: the most products with the Hessian in that linear solve.
        diff_fallback: what a derivative is if it cannot be found, "nan" or "zero". With "zero", one
            instance of a batch cannot spoil a gradient that all share.
        memory_limit: the most bytes that the checkpoints of an unrolled solve may take.
        """
        _require_choice("stop", stop, "error", "gradient")
        _require_choice("diff", diff, "implicit", "unrolled")
        _require_choice("working_set", working_set, "auto", True, False)
        _require_choice("newton", newton, "auto", True, False)
        _require_choice("diff_fallback", diff_fallback, "nan", "zero")
        self.falls_back_to_zero = diff_fallback == "zero"
        self.tol = None if tol is None else as_scalar(tol, "tol")
        self.max_iter = as_count(max_iter, "max_iter", traced_ok=diff == "implicit")
        self.diff_tol = None if diff_tol is None else as_scalar(diff_tol, "diff_tol")
        self.diff_max_iter = as_count(diff_max_iter, "diff_max_iter", traced_ok=True)
        self.unroll = int(self.max_iter) if diff == "unrolled" else None
        if self.unroll is not None:
            needed = solves * unrolled.memory_needed(task.problem, task.x0, self.unroll)
            require_memory(needed, memory_limit, f"unrolling {self.unroll} iterations")

        self.plain = stop == "gradient"
        if self.plain and (working_set is True or not (scale is None or scale is False)):
            raise ValueError('stop="gradient" runs the method alone, with no working_set or scale')
        insists, request = newton not in ("auto", False), _request_for_iterates(task, stop, diff)
        if insists and request:
            raise ValueError(
                f"newton=True asks for the default solve, but {request} asks for the method's own "
                "iterates"
            )
        # Whether the route is left to the solver; None if that hangs on a traced max_iter.
        self.free: bool | None = not request
        if self.free and not insists:
            is_known = not is_traced(self.max_iter)
            self.free = bool(self.max_iter >= _LEAST_ITERATIONS) if is_known else None
        self.sizes, self.by_columns = _as_sizes(scale, task), isinstance(scale, str)
        self.rescale, self.newton = scale is None or self.by_columns, bool(newton)
        self.working_set = working_set
        self.stage: int | None = None  # the one stage of the plan to run, if not all
        self.progress = bool(progress)
        if progress:
            bar.require_tqdm()
        require_one_solve(task.problem, self)
        self._seal()

    def multiplier_plan(self, task: Task) -> terms.Plan | None:
        """The plan for a prepared task that is left to the method of multipliers; else None."""
        plan = self.free is not False and self.newton and joint_plan(task.problem.psi, task.x0)
        return plan if plan and plan.factored else None

    def plan(self, task: Task) -> Plan:
        """The working sets and Gram matrices for a prepared task."""
        working_set = self.working_set
        if working_set == "auto":
            is_whole = self.free is False or self.multiplier_plan(task)
            return () if is_whole else make_plan(task.problem, task.x0, False)
        if working_set and (self.unroll is not None or not can_select(task.problem, task.x0, True)):
            raise ValueError(
                "working_set=True needs a loss with a real matrix (a sparse one built outside "
                "jit), real coefficients, an L1, elastic net or group penalty or bounds, and "
                'diff="implicit"'
            )
        return make_plan(task.problem, task.x0, True) if working_set else ()

    def _conditions(self) -> Iterable[Condition]:
        if self.tol is not None:
            yield self.tol >= 0, "tol must not be negative or NaN"
        if self.diff_tol is not None:
            yield self.diff_tol > 0, "diff_tol must be positive"
        for leaf in jax.tree.leaves(self.sizes):
            yield (leaf > 0) & (leaf < np.inf), "scale must be positive and finite"
        yield (self.max_iter >= 0) & (self.diff_max_iter >= 0), "max_iter must not be negative"

    def both_routes(self) -> tuple[Numeric, "Options", "Options"]:
        """For a traced max_iter: whether the route is free, and options for that and the other.

        The route that is not taken gets no iterations.
        """
        is_free = self.max_iter >= _LEAST_ITERATIONS
        free = self._replace(free=True, max_iter=is_free * self.max_iter)
        return is_free, free, self._replace(free=False, max_iter=~is_free * self.max_iter)

    def settings(self, task: Task, watched: bool = False) -> Settings:
        """The settings for a solve of the prepared task."""
        tol = _or(self.tol, default_tolerance(task.problem.epsilon(task.x0)), task)
        max_iter = jnp.int32(self.max_iter)
        if axes := task.problem.f._copied_along:  # devices that share a solve must stop together
            tol, max_iter = lax.pmin((tol, max_iter), axes)
        return Settings(
            tol,
            GRACE * tol if self.tol is None else tol,
            max_iter,
            rescale=self.rescale and bool(self.free),
            newton=self.newton and bool(self.free),
            sizes=lax.stop_gradient(self.sizes),
            by_columns=self.by_columns,
            watch=functools.partial(bar.report, max_iter) if watched else None,
        )

    def anchor(self, task: Task, found: Solution) -> Anchor:
        """Where, and how hard, to differentiate a solution of the prepared task."""
        # A solve that missed a tolerance tighter than the default may still have found x.
        near = found.residual <= default_tolerance(task.problem.epsilon(task.x0))
        near &= not self.plain
        trusted = found.converged | (near & (found.status <= Status.PRECISION_LIMIT))
        tol = _or(self.diff_tol, implicit.default_tolerance(vectors.epsilon(task.x0)), task)
        flags = bool(self.working_set), self.falls_back_to_zero
        limits = Limits(tol, jnp.int32(self.diff_max_iter), trusted, *flags)
        answer = found.aux if isinstance(found.aux, Answer) else None
        return Anchor(found.x, found.value, answer, limits)


def takes_options(entry: Entry) -> Entry:
    """Show the options in the signature and the docstring of an entry point with `**options`."""
    own, shared = inspect.signature(entry), inspect.signature(Options).parameters.values()
    parameters = [p for p in own.parameters.values() if p.kind != p.VAR_KEYWORD]
    parameters += [p for p in shared if p.kind == p.KEYWORD_ONLY]
    vars(entry)["__signature__"] = own.replace(parameters=parameters)
    described = textwrap.indent(inspect.getdoc(Options.__init__) or "", "    ")
    entry.__doc__ = (inspect.getdoc(entry) or "").replace("    **options", described)
    return entry


def _require_choice(name: str, value: Any, *choices: Any) -> None:
    if not isinstance(value, str | int | np.bool_) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, but it is {value!r}")


def _request_for_iterates(task: Task, stop: str, diff: str) -> str | None:
    """The argument that asks for the method's own iterates whatever `max_iter` is, if one does."""
    requests = {
        'stop="gradient"': stop == "gradient",
        'diff="unrolled"': diff == "unrolled",
        "a State as x0": isinstance(task.start, State),
        "a method with L0, a mu or no restart": not task.method._is_free,
    }
    return next((name for name, is_made in requests.items() if is_made), None)


def _as_sizes(scale: PyTree, task: Task) -> PyTree:
    """Check the argument `scale`, and return the sizes that it gives, if any."""
    if scale is None or scale is False:
        return None
    if not task.problem.psi.elementwise:
        raise ValueError("scale needs an elementwise penalty, such as L1, ElasticNet or Box")
    if not isinstance(scale, str):
        return as_real_tree(scale, "scale")
    if scale != "auto" or task.problem.f._columns is None:
        raise ValueError(
            'scale must be None, False, the typical sizes of x, or "auto", which needs a loss with '
            "a dense or sparse matrix and a target"
        )
    return None


def _or(given: Numeric, default: float, task: Task) -> Array:
    number = jnp.asarray(default if given is None else given, vectors.scalar_dtype(task.x0))
    return lax.stop_gradient(number)
