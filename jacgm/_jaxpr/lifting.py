"""Split a jaxpr into a `Program` and its data: the arrays and numbers that were closed over.

Data is lifted out of `jit`, control flow and custom derivative rules. Any other primitive stays as
it was traced, and whatever it holds is compared by value, or else by identity. So a change that is
not data makes another program, and never a stale one.
"""

import copy
import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jacgm._jaxpr import primitives, program, rules
from jacgm._jaxpr.program import Operation, Program, Step, Values
from jacgm._jaxpr.traits import collective_axes
from jacgm._support.arrays import WIDER, is_traced, widened
from jacgm._transforms import lapack, manual

# Rules that lead to ever new rules are followed this far. A solve's Hessian needs three orders.
_MAX_ORDER = 4

_FORWARD, _REVERSE = (rules.CustomJVP, rules.trace_jvp), (rules.CustomVJP, rules.trace_vjp)
_CUSTOM: dict[str, tuple[Any, Any]] = {
    "custom_jvp_call": _FORWARD,
    "CustomJVPTraced": _FORWARD,
    "CustomRoot": _FORWARD,
    "custom_vjp_call": _REVERSE,
    "CustomVJPTraced": _REVERSE,
}
# High-level primitives that are nothing but the code to which they expand.
_SHORTHANDS = ("Einsum", "_RootLinearMap")
# The primitives that take either precision. Any other may be lowered to code that does not.
_WIDENS = primitives.PLAIN | {"stop_gradient"}
# Those whose inner jaxprs can be traced again in float64.
_HOLDS_FORMULAS = ("scatter", "reduce", "custom_linear_solve", "cond")

# `jit` hands out one jaxpr again and again, so its rules need tracing only once.
_jitted: weakref.WeakKeyDictionary[Any, tuple[Program, Values]] = weakref.WeakKeyDictionary()


class _Scope(NamedTuple):
    """Where a jaxpr lies."""

    lifts_numbers: bool = True  # under `jit` they cannot change, and XLA may as well fold them
    order: int = 0  # the number of rules around it
    owner: tuple[Hashable, Values] | None = None  # the innermost rule's function, and its data
    summed: manual.Axes = manual.NONE  # the mesh axes over which the whole function sums
    selects: bool = False  # whether it is linear, and must take every branch


def lift(jaxpr: Any, summed: manual.Axes) -> tuple[Program, Values]:
    """A program and data such that `program(data, inputs)` evaluates `jaxpr`, as `manual` asks."""
    data: list[Any] = []
    return _program(jaxpr, data, _Scope(summed=summed)), data


def guarded(fn: Callable[..., Any]) -> Callable[..., Any]:
    """A function of arrays that calls LAPACK, made safe to batch. See `lapack`."""
    return _rewritten(fn, _Scope()) if lapack.SHARES_BATCHES else fn


def without_branches(linear: Callable[..., Any]) -> Callable[..., Any]:
    """A linear function of arrays, with a `Select` for each of its branchings."""
    return _rewritten(linear, _Scope(selects=True))


def _rewritten(fn: Callable[..., Any], scope: _Scope) -> Callable[..., Any]:
    def run(*args: Any) -> Any:
        jaxpr, output = jax.make_jaxpr(lambda *v: fn(*v), return_shape=True)(*args)
        data: list[Any] = []
        results = _program(jaxpr, data, scope)(data, jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(output), results)

    return run


def _program(closed: Any, data: list[Any], scope: _Scope) -> Program:
    """The program of a jaxpr, whose data is added to `data`."""
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    inputs = [*jaxpr.constvars[len(consts) :], *jaxpr.invars]
    places = {variable: i for i, variable in enumerate(inputs)}
    known = {id(value): i for i, value in enumerate(data)}
    steps: list[Step] = []

    def emit(
        operation: Operation, own: Values, operands: Values, results: Values, singles: Values = ()
    ) -> None:
        for value in own:
            if known.setdefault(id(value), len(data)) == len(data):
                data.append(value)
        found = tuple(known[id(value)] for value in own)
        steps.append(Step(operation, found, tuple(operands), tuple(singles)))
        for result in results:
            # JAX may give all unused results one name.
            places[object() if result in places else result] = len(places)

    def place(atom: Any, lifted: bool = scope.lifts_numbers) -> int:
        if not isinstance(atom, Literal):
            return places[atom]
        aval: Any = atom.aval
        value = atom.val if aval.shape else np.asarray(atom.val, aval.dtype)
        if value.shape or (lifted and jnp.issubdtype(value.dtype, jnp.number)):
            emit(program.load, [value], (), [object()])
        else:
            emit(program.Constant(_contents(value), value), (), (), [object()])
        return len(places) - 1

    emit(program.load, consts, (), jaxpr.constvars[: len(consts)])
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "pow":  # XLA turns a known exponent into products and roots
            operands = [place(eqn.invars[0]), place(eqn.invars[1], lifted=False)]
        else:
            operands = [place(atom) for atom in eqn.invars]
        singles = [i for i, atom in zip(operands, eqn.invars, strict=True) if _is_single(atom.aval)]
        emit(*_operation(eqn, scope), operands, eqn.outvars, singles)
    outputs = tuple(map(place, jaxpr.outvars))
    return Program(tuple(steps), outputs)


def _operation(eqn: JaxprEqn, scope: _Scope) -> tuple[Operation, Values]:
    name, params = primitives.name_of(eqn), eqn.params
    data: list[Any] = []

    def inner(jaxpr: Any) -> Program:
        return _program(jaxpr, data, scope)

    if name in _CUSTOM:
        return _custom(eqn, scope)
    if name in _SHORTHANDS:
        return inner(_expansion(eqn)), data
    if name == "bitcast_convert_type":
        return program.Bitcast(_bound(eqn, scope), _types(eqn)[0].dtype), ()
    if name == "jit" and not _places_arrays(params):
        return _inline(params["jaxpr"], scope)
    if name in ("closed_call", "eval_jaxpr"):
        return inner(params["call_jaxpr"]), data
    if name == "cond" and not params.get("branches_platforms"):
        kind = program.Select if scope.selects else program.Switch
        return kind(tuple(map(inner, params["branches"]))), data
    if name == "while":
        test, body, i = params["cond_jaxpr"], params["body_jaxpr"], params["cond_nconsts"]
        layout = i, i + params["body_nconsts"], bool(test.out_avals[0].shape)
        return program.While(inner(test), inner(body), *layout), data
    if name == "scan":
        options = params["length"], params["reverse"], params["unroll"]
        return program.Scan(inner(params["jaxpr"]), *primitives.scan_layout(eqn), *options), data
    if name in ("remat2", "RematTraced"):
        params = getattr(primitives.high_primitive(eqn), "params", params)
        prevent_cse = bool(np.any(params["prevent_cse"]))
        return program.Checkpoint(inner(params["jaxpr"]), prevent_cse, params["policy"]), data
    if name in ("pvary", "jacgm_retype"):
        return manual.Collective(None, (), scope.summed & set(params.get("axes", ()))), ()
    return _bound(eqn, scope), ()


def _bound(eqn: JaxprEqn, scope: _Scope) -> Operation:
    """The operation of a primitive that stays as it was traced."""
    name, primitive, params = primitives.name_of(eqn), eqn.primitive, eqn.params
    within = list(jaxprs_in_params(params)) if name != "shard_map" else []
    solves = name == "custom_linear_solve" and lapack.SHARES_BATCHES
    if solves or manual.varying([(j.invars, j.outvars) for j in within]):
        params = {key: _retraced(value, scope, {}) for key, value in params.items()}
    key: tuple[Any, ...] = tuple((name, _key(value, scope)) for name, value in params.items())
    if lapack.needs_guard(eqn):
        key, primitive = (*key, primitive), lapack.primitive
        params = lapack.in_place_of(eqn.primitive, params, guarded)
    bind = program.Bind(primitive, eqn.ctx, key, params, _wide_params(name, params, scope))
    if (collective_axes(eqn) or name == "axis_index") and manual.varying((eqn.invars, eqn.outvars)):
        given = tuple(map(manual.varying, eqn.invars))
        return manual.Collective(bind, given, collective_axes(eqn) - scope.summed)
    return bind


def _is_single(aval: Any) -> bool:
    return getattr(aval, "dtype", None) in WIDER


def _wide_params(
    name: str, params: dict[str, Any], scope: _Scope
) -> Callable[[], dict[str, Any]] | None:
    """How to get a primitive's parameters for float64; None if it is tied to its precision."""
    inner = list(jaxprs_in_params(params))
    if name not in _WIDENS or (inner and not name.startswith(_HOLDS_FORMULAS)):
        return None
    if not all(lift(jaxpr, scope.summed)[0].widens for jaxpr in inner):
        return None
    return lambda: {key: _retraced(value, scope, WIDER) for key, value in params.items()}


def _retraced(value: Any, scope: _Scope, dtypes: dict[Any, np.dtype]) -> Any:
    """A primitive's parameter for operands that vary along no mesh axis, in other `dtypes`."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        (body, data), variables = lift(value, scope.summed), getattr(value, "jaxpr", value).invars
        types: list[Any] = [v.aval for v in variables]
        types = [each.update(dtype=dtypes.get(each.dtype, each.dtype)) for each in types]
        fit = widened if dtypes else list
        traced = jax.make_jaxpr(lambda *inputs: fit(body(data, inputs)))(
            *(manual.with_axes(each, manual.NONE) for each in types)
        )
        return traced if isinstance(value, ClosedJaxpr) else traced.jaxpr
    if isinstance(value, tuple) and value and list(jaxprs_in_params({"": value})):
        return getattr(value, "_make", tuple)(_retraced(item, scope, dtypes) for item in value)
    if hasattr(value, "in_avals_flat"):
        return _retyped(value, dtypes)
    return dtypes.get(value, value) if isinstance(value, np.dtype) else value


def _retyped(high: Any, dtypes: dict[Any, np.dtype]) -> Any:
    """A high-level primitive for operands in other `dtypes`."""

    def change(v: Any) -> Any:
        is_array_type = isinstance(v, jax.core.ShapedArray)
        return v.update(dtype=dtypes.get(v.dtype, v.dtype)) if is_array_type else v

    new = copy.copy(high)
    given = high.in_avals, high.out_aval, high.params
    new.in_avals, new.out_aval, new.params = jax.tree.map(change, given)
    super(type(new), new).__init__()
    return new


def _types(eqn: JaxprEqn) -> Values:
    return [atom.aval for atom in eqn.invars]


def _expansion(eqn: JaxprEqn) -> Any:
    """The jaxpr of a high-level primitive."""
    return jax.make_jaxpr(lambda *v: eqn.primitive.to_lojax(*v, **eqn.params))(*_types(eqn))


def _places_arrays(params: dict[str, Any]) -> bool:
    shardings = *params["in_shardings"], *params["out_shardings"]
    return any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)


def _inline(jaxpr: Any, scope: _Scope) -> tuple[Program, Values]:
    plain = not (scope.order or scope.summed or scope.selects)
    if plain and jaxpr in _jitted:
        return _jitted[jaxpr]
    data: list[Any] = []
    result = _program(jaxpr, data, scope._replace(lifts_numbers=False)), data
    if plain and not is_traced(data):
        _jitted[jaxpr] = result
    return result


def _custom(eqn: JaxprEqn, scope: _Scope) -> tuple[Operation, Values]:
    kind, trace = _CUSTOM[primitives.name_of(eqn)]
    params, types, source = eqn.params, _types(eqn), primitives.rule_source(eqn)
    if (high := primitives.high_primitive(eqn)) is None:
        jaxpr, closed = params["call_jaxpr"], params["num_consts"]
    else:  # its first argument, if that is a list, holds what it closes over
        jaxpr, first = _expansion(eqn), high.in_avals[0]
        closed = len(first) if "traced" in high.params and isinstance(first, list) else 0
    data: list[Any] = []
    body = _program(jaxpr, data, scope._replace(owner=None))
    identity = (kind, source, body, tuple((t.shape, t.dtype) for t in types))
    if scope.owner and scope.owner[0] == identity and _same(scope.owner[1], data):
        return rules.recur, ()

    def call(operands: Values) -> Values:
        return eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(params))

    within = scope._replace(order=scope.order + 1, owner=(identity, tuple(data)))
    traced: tuple[Operation, ...]
    try:
        if within.order > _MAX_ORDER:
            raise RecursionError(f"rules are followed to order {_MAX_ORDER} only")
        jaxprs = trace(call, closed, types)
    except Exception as error:
        traced = (rules.Refusal(f"the derivative rule {source} failed: {error!r}"),)
    else:
        traced = tuple(_program(jaxpr, data, within) for jaxpr in jaxprs)
    operation = kind(body, closed, traced)
    # A rule that sees symbolic zeros is another program for each set of tangents.
    if getattr(high, "params", params).get("symbolic_zeros"):
        return program.Bind(eqn.primitive, eqn.ctx, (operation, _key(data, scope)), params), ()
    return operation, data


def _same(a: Values, b: Values) -> bool:
    return len(a) == len(b) and all(
        u is v or (isinstance(u, np.ndarray) and _contents(u) == _contents(v))
        for u, v in zip(a, b, strict=True)
    )


def _key(value: Any, scope: _Scope) -> object:
    """Something that is equal for two parameters only if they mean the same."""
    if isinstance(value, tuple | list):
        return tuple(_key(item, scope) for item in value)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        data: list[Any] = []
        return _program(value, data, scope._replace(lifts_numbers=False)), _key(data, scope)
    if isinstance(value, np.ndarray | jax.Array | float):
        return _contents(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value


def _contents(array: Any) -> Hashable:
    try:
        array = np.asarray(array)
    except (TypeError, RuntimeError):  # a tracer, a random key, or an array on other hosts
        return object()
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
