"""The Newton step of an outer iteration: how accurate it must be, and what it may cost."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.run import Run
from jacgm._linalg import vectors
from jacgm._metric import Metric
from jacgm._newton import iterative, null_space, solve
from jacgm._newton.budget import Budget, Work, factoring_cost
from jacgm._newton.line_search import FARTHEST
from jacgm._newton.model import MARGIN, Model
from jacgm._newton.records import Goal, Outcome, Report, Step
from jacgm._outer import history, scaling
from jacgm._outer.error import Evidence, Norms, estimate
from jacgm._outer.history import History
from jacgm._outer.settings import Settings
from jacgm._outer.termination import HALFWAY_TO_STALL
from jacgm._problem import Problem
from jacgm._results import RUNNING
from jacgm._support.arrays import Numeric, PyTree
from jacgm.prox import _hints
from jacgm.prox._custom import projects

# Products with the Hessian may outnumber the iterations allowed by this factor. So may proxes.
_WORK_PER_ITERATION = 4
# About what the first run of ACGM costs, which a warm start saves.
_FIRST_FACTORISATIONS = 4


class Memory(NamedTuple):
    """What one Newton step hands on to the next.

    Attributes:
        history: that of the termination test, by which the step is sized.
        x: where it began, if the prox has no Jacobian.
    """

    history: History
    probe: iterative.Probe
    null_space: null_space.State
    x: PyTree
    work: Work


def begin(problem: Problem, x: PyTree, zero: Array) -> Memory:
    """The memory before the first step. `zero` has the precision of the models."""
    before = None if problem.psi._has_jacobian(x) else x
    null = null_space.begin(vectors.real_size(x), zero)
    work = Work(jnp.int32(0), jnp.int32(0))
    return Memory(history.begin(zero), iterative.unprobed(zero), null, before, work)


def find(
    settings: Settings, model: Model, norms: Norms, metric: Metric, run: Run, old: Memory
) -> tuple[Evidence, Memory]:
    """The Newton step from the model's point, with what it shows; and the memory after it."""
    null, n = old.null_space, len(model.x)
    stiffest, to_unit = (1, 1) if settings.rescale else scaling.compare(metric, model)
    own, goal = null_space.adapted(null, model, _goal(settings, model, norms, old.history))
    own = own.with_steps(n if model.is_small else jnp.clip(to_unit * run.state.L, 1, n))
    if old.x is None:
        newton, probe = solve.minimise(
            own, goal, _budget(settings, model, norms, run, old), old.probe
        )
    else:
        newton, probe = _by_travel(own, old.x, run), old.probe

    report, wants_pass = null_space.amend_report(null, newton.report, settings.tol, settings.newton)
    error = estimate(model, norms, newton.step, report.unresolved_error + _is_other_f(model, run))
    # A pass in the null space waits until x has settled off it.
    settled = jnp.maximum(model.value_error(run.penalty), settings.tol**2 * norms.least)
    is_due = wants_pass & (newton.step.gain <= settled)
    memory = old._replace(
        probe=probe,
        null_space=null_space.update(null, newton, error.residual, settings.tol, is_due),
        x=None if old.x is None else model.user_x,
    )
    newton = newton._replace(report=report)
    return Evidence(model, own, newton, norms, error, stiffest, is_due | null.is_due), memory


def _goal(settings: Settings, model: Model, norms: Norms, seen: History) -> Goal:
    """A step need be no more exact than its model: off by the residual, if f is not quadratic.

    A step that will not be taken is solved to `tol`, unless it shows that x is farther off. So is
    one halfway to a stall, where rounding x undoes all that a loose step gains.
    """
    residual = jnp.where(seen.stalls < HALFWAY_TO_STALL, seen.residual, 0)
    forcing = (model.f._product_error if model.f._quadratic else residual) if settings.newton else 0
    longest = (FARTHEST if settings.newton else settings.tol) ** 2 * norms.scaled
    goal = Goal(True, forcing, tol=settings.tol, x_square=norms.least, max_square=longest)
    return goal._replace(valley_curvature=seen.valley)


def _budget(settings: Settings, model: Model, norms: Norms, run: Run, old: Memory) -> Budget:
    """That within `max_iter`. A solve that is halfway to a stall factors if it can.

    The first iteration gets only a few small factorisations, to find out if the start is warm.
    """
    wanted = (old.history.checks > 0) & (run.status == RUNNING)
    most = _WORK_PER_ITERATION * jnp.clip(settings.max_iter, factoring_cost(model), 2**28)
    may_be_warm = model.is_small & settings.newton & (norms.plain > 0) & (run.status == RUNNING)
    factorisations = (most - run.counts.prox) // 2  # each takes two proxes
    products, trials = wanted * jnp.maximum(most - old.work.spent, 1), run.counts.psi
    is_stalling = old.history.stalls >= HALFWAY_TO_STALL
    before_factoring = jnp.minimum(old.work.before_factoring(model, trials), products)
    return Budget(
        old.work.allowance(trials),
        products,
        factorisations=jnp.where(wanted, factorisations, may_be_warm * _FIRST_FACTORISATIONS),
        products_before_factoring=~is_stalling * before_factoring,
    )


def _by_travel(model: Model, before: PyTree, run: Run) -> Outcome:
    """Without a Jacobian, the error is x's travel since the last test, plus its next step."""
    x, zero, no = model.x, jnp.zeros_like(model.x), jnp.asarray(False)
    ahead = (model.prox(model.prox_input) - x) / (model.steps * model.diagonal)
    travel = vectors.ravel(model.frame.centred(vectors.sub(model.user_x, before)))
    error = jnp.abs(travel) + jnp.abs(ahead) + _hints.error(run.hints, model.user_x)
    report = Report.regular(run.iterations > 0, zero[0])
    return Outcome(Step(x, error, zero, zero, zero[0], no), report, 0, 1, False)


def _may_branch(model: Model) -> bool:
    return model.precision.widens_f and model.f._traits.may_have_clock


def _is_other_f(model: Model, run: Run) -> Numeric:
    """Whether f has taken another branch in float64 than the user's own f takes.

    Rounding x changes f by about eps (|f| + Σ D x²), and another branch changes it by far more.
    """
    if not _may_branch(model):
        return False
    eps, gap = vectors.epsilon(model.user_x), abs(model.f._value(run.state.x) - model.at.value)
    return ~(gap <= eps**0.5 * model.f_size + MARGIN * eps * model.x_square)


def charged(run: Run, model: Model, products: Numeric, proxes: Numeric) -> Run:
    """The run with the oracle calls of a local model, and of these Hessian products and proxes."""
    at = model.at
    gradients: Numeric = 1
    if at.f._costly_secant:  # a difference of gradients, and the check of a derivative, take one
        checks = at.exact is not False and at.f._traits.has_rules
        gradients += jnp.where(at.exact, 0, products) + checks
    return run.spend(
        f=gradients + _may_branch(model), grad=gradients, prox=proxes + projects(model.psi)
    )
