"""A look at x: the scales and the model there, and the Newton step from whichever solver suits."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jacgm._iteration.run import Run
from jacgm._linalg import vectors
from jacgm._metric import Metric
from jacgm._problem import Problem
from jacgm._rounds import curvature, factored, krylov, search, variables
from jacgm._rounds.curvature import Scales
from jacgm._rounds.model import CLEAR, Face, Model, Precision, Step
from jacgm._rounds.rules import Rules
from jacgm._rounds.verdict import STALLS, Norms, Review
from jacgm._support.arrays import Numeric, PyTree
from jacgm._transforms.control import once
from jacgm.losses._base import Expansion
from jacgm.prox import _hints
from jacgm.prox._custom import projects

# Within this relative distance of the solution, the curvature changes too little to matter.
_ARRIVED = 1e-2


class Setting(NamedTuple):
    """What stays the same from look to look.

    Attributes:
        gram: a `Gram` model of f, for the method and for conjugate gradients; or None.
        few: whether the Hessian is so small that it is always factored.
        fixed: the metric of a run that is not rescaled.
        scales: if they cannot change. They are then measured once, and shared by a batch.
        origin: sizes that stand in for those of x if 0 is a minimiser, and else 0.
    """

    rules: Rules
    precision: Precision
    gram: Any
    few: bool
    fixed: Metric
    scales: Scales | None
    origin: Array


class Memory(NamedTuple):
    """What a look hands on to the next.

    Attributes:
        scales: if the next may keep them.
        x: if the penalty has no faces.
        products: with the Hessian, so far.
    """

    scales: Scales | None
    x: PyTree
    probed: krylov.Probed
    products: Array


class Look(NamedTuple):
    """What a look finds. `stiffest` is the Hessian's largest diagonal entry in the `metric`."""

    model: Model
    norms: Norms
    step: Step
    factored: Numeric
    metric: Metric
    stiffest: Numeric
    memory: Memory
    run: Run


def begin(setting: Setting, problem: Problem, x: PyTree) -> Memory:
    """The memory before the first look."""
    one = jnp.ones((), float if setting.precision.wide else vectors.scalar_dtype(x))
    scales = None
    if not (setting.few or setting.scales):
        mean = jnp.full(len(x[0]), one) if problem.can_centre(x) else None
        scales = Scales(jnp.full(vectors.real_size(x), one), mean)
    before = None if problem.psi._has_faces(x) else x
    return Memory(scales, before, krylov.unprobed(one.dtype), jnp.int32(0))


def look(
    setting: Setting, problem: Problem, run: Run, review: Review, old: Memory, wanted: Array
) -> Look:
    """Look at the run's x. Unless a step is `wanted`, only the scales are measured."""
    rules, x = setting.rules, run.state.x.x
    at = setting.precision.expand(x, None if setting.gram else run.state.x)
    if setting.few and at.f._columns and not setting.precision.wide:
        at = at._replace(gradient=_in_two_parts(at, run.iterations))
    scales, hessian, products = _scales(setting, problem, at, review, old.scales)
    model = Model(problem, setting.precision, x, at, scales)
    metric = variables.choose(problem, rules.rescale, setting.fixed, scales, at, x)
    stiffest, L = variables.in_unit_diagonal(rules.rescale, metric, model, run.state.L)
    model = model.with_steps(len(model.x) if setting.few else jnp.clip(L, 1, len(model.x)))
    norms, probed = Norms(model, setting.origin), old.probed
    hard: Numeric = setting.few

    # Products may outnumber the iterations allowed fourfold. So may proxes, at two a factorisation.
    most = 4 * jnp.clip(rules.max_iter, allowance(model), 2**28)
    passes = wanted * (most - run.counts.prox) // 2
    if old.x is not None:
        step, hard = _by_travel(model, old.x, run), False
    elif setting.few:
        if hessian is None:
            none = jnp.zeros((len(model.x),) * 2, model.x.dtype)
            hessian = once(wanted, lambda _: model.hessian(), none)
        step = factored.minimise(model, hessian, passes)
    else:
        work, left = run.iterations + old.products, most - old.products
        exactness = krylov.FLAT * bool(setting.gram) if at.f._quadratic else review.residual
        limits = krylov.Limits(
            rules.tol,
            norms.least,
            length=norms.squares[1] * jnp.where(rules.newton, search.FARTHEST, rules.tol) ** 2,
            progress=jnp.where(rules.newton, exactness, 0),
            products=wanted * jnp.clip(left, 1, 2 * work + 200),  # which may triple the work so far
            spare=left,
        )
        times = setting.gram.times if setting.gram else model.times
        work += allowance(model) * (review.stalls >= STALLS // 2)  # factor before giving up
        step, probed, hard = _for_many(model, times, probed, limits, work, passes)
        products += hard * allowance(model)

    if setting.precision.wide and problem.f._traits.may_have_clock:
        step = step._replace(doubt=step.doubt + ~_is_users_own(problem, model, run))
        run = run.spend(f=1)
    if at.f._costly_secant:  # then a difference, and the check of a derivative, take f's gradient
        taken = products - hard * allowance(model) * (not setting.few) + step.products
        checks = at.exact is not False and at.f._traits.has_rules
        gradients = jnp.where(at.exact, 0, taken) + checks
        run = run.spend(f=gradients, grad=gradients)
    run = run.spend(f=1, grad=1, prox=step.proxes + projects(problem.psi))
    products += old.products + step.products
    memory = Memory(old.scales and scales, None if old.x is None else x, probed, products)
    return Look(model, norms, step, hard, metric, stiffest, memory, run)


def _is_users_own(problem: Problem, model: Model, run: Run) -> Array:
    """Whether the widened f has the value of the user's own, to half the digits of float32.

    Rounding what depends on x changes f by about eps (|f| + effect), and a decision by far more.
    """
    value, eps = model.at.value, vectors.epsilon(model.like)
    gap = jnp.abs(problem.f._value(run.state.x) - value)
    return gap <= eps**0.5 * jnp.abs(value) + CLEAR * eps * model.effect


def _in_two_parts(at: Expansion, seed: Array) -> PyTree:
    """A linear model's gradient, from the slopes' leading digits and then from the rest.

    The first sums are exact for columns of whole numbers, which are often exactly collinear. Their
    rounding would otherwise be a force that only a weak penalty resists. Each `seed` splits
    them anew, so that for other columns the rounding shows from look to look, and is no bias.
    """
    f: Any = at.f
    grain = vectors.epsilon(at.slope) ** 0.5
    shift = vectors.reduce(peaks=[jnp.abs(at.slope)])[0] / grain
    stretch = 1 + 16 * grain * vectors.irregular((), shift.dtype, seed)
    leading = vectors.finite_or_zero(stretch * at.slope + shift - shift)
    coarse, fine = (f._pull_back(part, at.point.x) for part in (leading, at.slope - leading))
    return vectors.add_scaled(coarse, 1, fine)


def _scales(
    setting: Setting, problem: Problem, at: Expansion, review: Review, old: Scales | None
) -> tuple[Scales, Array | None, Numeric]:
    """The scales at x, the Hessian if it took that to find them, and the products that it took."""

    def known(_: Scales | None = None) -> Any:
        return curvature.known_scales(at.f, at, problem.can_centre(at.point.x))

    if setting.scales:
        return setting.scales, None, 0
    if old is None and at.f._columns is None:
        hessian = curvature.hessian(at)
        return Scales(jnp.abs(jnp.diagonal(hessian))), hessian, len(hessian)
    if old is None:
        return known(), None, 0
    # They are only scales, so they are kept once x has all but arrived.
    stale = (review.residual > _ARRIVED) | (review.receding > 0)
    if at.f._columns is not None:
        return once(stale, known, old), None, 0
    stale = review.value == jnp.inf if at.f._quadratic else stale
    diagonal, products = curvature.balance(at, old.diagonal, stale)
    return Scales(diagonal), None, products


def allowance(model: Model) -> int:
    """The products that cost about as much as a solve's factorisations, which then take over."""
    return 2 * factored.FEW + min(len(model.x), factored.MOST_ENTRIES)


def fits(model: Model, face: Face) -> Numeric:
    """Whether a face is small enough to factor."""
    most = factored.MOST_ENTRIES
    return len(model.x) <= most or vectors.reduce([face.free | (face.z != model.x)])[0] <= most


def _for_many(
    model: Model,
    times: vectors.Map,
    probed: krylov.Probed,
    limits: krylov.Limits,
    work: Array,
    passes: Array,
) -> tuple[Step, krylov.Probed, Array]:
    """The step by conjugate gradients, or by factoring if the face proves ill-conditioned.

    `work` counts the products and iterations so far. The last result is whether it factored.
    """
    face = model.face(model.x - model.steps * model.gradient)
    small, left = fits(model, face) & (passes > 0), allowance(model) - work
    limits = limits._replace(
        products=jnp.where(small, jnp.minimum(limits.products, left), limits.products),
        spare=jnp.where(small, left, limits.spare),
        flatness=jnp.where(small, krylov.FLAT, 0),
    )
    step, probed, flat = krylov.minimise(krylov.System(model, face, times), probed, limits)
    hard = small & (flat | (step.products >= left))

    def factor(old: Step) -> Step:
        part = factored.gather(model.with_steps(min(len(model.x), factored.MOST_ENTRIES)), face)
        new = factored.minimise(part, part.hessian(), passes * hard)
        return new._replace(
            z=model.x,
            move=part.put(new.move),
            gradient=model.gradient,
            change=part.put(new.change),
            products=old.products + len(part.x),
            proxes=old.proxes + new.proxes + (part.entries is not None),
        )

    return once(hard, factor, step, singly=True), probed, hard


def _by_travel(model: Model, before: PyTree, run: Run) -> Step:
    """Without a face, the error is how far x has moved since the last look, and its next step."""
    x, zero, no = model.x, jnp.zeros_like(model.x), jnp.asarray(False)
    step = (model.prox(x - model.steps * model.gradient) - x) / (model.steps * model.diagonal)
    travel = vectors.ravel(model.frame.centred(vectors.sub(model.like, before)))
    error = jnp.abs(travel) + jnp.abs(step) + _hints.error(run.hints, model.like)
    return Step(x, error, zero, zero, zero[0], zero[0], run.iterations > 0, no, no, no, 0, 1)
